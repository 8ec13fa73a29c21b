/* TCP and UDP. Traffic with both ends in the scope is a channel; any other is named by its port or its peer. */
#pragma once
#include "names.h"

enum { MAX_ENDPOINTS = 1 << 13, MAX_CONNECTIONS = 1 << 15, SOCK_BINDADDR_LOCK = 4, SOCK_BINDPORT_LOCK = 8 };
enum { TCP = 6, UDP = 17 };

/* A socket that others can address, and that a process in the scope holds. */
struct endpoint {
    u64 sock, serial;
    u64 newcomer, newcomer_serial; /* the last sender that had no port yet */
    struct address asked;          /* where it last sent to */
    s32 pending;                   /* datagrams sent to it from the scope, and not yet read */
    bool bound, heard, client;     /* client: it sent before it had heard anything */
};

MAP(endpoints, MAP_LRU_HASH, u64, struct endpoint, MAX_ENDPOINTS, 0);
/* The serial of the client's socket, by the addresses of a TCP connection that is a channel. */
MAP(connections, MAP_LRU_HASH, u64, u64, MAX_CONNECTIONS, 0);
/* INBOUND or OUTBOUND, by UDP socket and peer: whether the peer spoke first. */
MAP(talks, MAP_LRU_HASH, u64, u64, MAX_ENDPOINTS, 0);

/* Whether any channel has had a client port like this. It spares most outside connections the search. */
bool joined_ports[1 << 12];
#define JOINED_PORT(port) joined_ports[(port) % sizeof(joined_ports)]

INLINE u64 recall(void *map, u64 id)
{
    u64 *value = bpf_map_lookup_elem(map, &id);
    return value ? *value : 0;
}

INLINE void remember(void *map, u64 id, u64 value) { bpf_map_update_elem(map, &id, &value, UPDATE_ANY); }
INLINE void forget(void *map, u64 id) { bpf_map_delete_elem(map, &id); }

/* Tells a socket from a later one at the same address. It is 0 before accept and after close. */
INLINE u64 serial_of(u64 sock)
{
    u64 socket = GET(sock, sock, sk_socket), file = socket ? GET(socket, socket, file) : 0;
    return file ? mix(sock, GET(GET(file, file, f_inode), inode, i_ino)) : 0;
}

/* A client in the scope is entered in `connections` under its sock. The low bits are for unix.h. */
enum { UNDECIDED, JOINED, APART, DECISION = 3 };
INLINE void note_client(u64 sock) { remember(&connections, sock, serial_of(sock) & ~(u64)DECISION); }
INLINE bool is_noted(u64 sock) { return (recall(&connections, sock) ^ serial_of(sock)) <= DECISION; }

INLINE struct endpoint *endpoint_at(u64 id) { return bpf_map_lookup_elem(&endpoints, &id); }

INLINE struct endpoint *open_endpoint_at(u64 id)
{
    struct endpoint *endpoint = endpoint_at(id);
    return endpoint && serial_of(endpoint->sock) == endpoint->serial ? endpoint : NULL;
}

/* Sockets that share a port share the endpoint of the first. */
GLOBAL int claim(u64 id, u64 sock)
{
    static struct endpoint blank; /* the stack is short of room for one */
    if (open_endpoint_at(id) || bpf_map_update_elem(&endpoints, &id, &blank, UPDATE_ANY))
        return 0;
    struct endpoint *endpoint = endpoint_at(id);
    if (endpoint)
        endpoint->sock = sock, endpoint->serial = serial_of(sock);
    return 0;
}

INLINE void take_datagram(struct work *w, struct endpoint *endpoint)
{
    if (!w->again && endpoint->pending > 0)
        __sync_fetch_and_add(&endpoint->pending, -1);
}

INLINE bool send_datagram(struct work *w, struct endpoint *endpoint)
{
    if (!w->again)
        __sync_fetch_and_add(&endpoint->pending, 1);
    return describe_channel(w, endpoint->serial);
}

#define MAPPED 0xffff0000ull
INLINE void set_ipv4(struct address *address, u64 ip) { address->high = 0, address->low = ip ? ip << 32 | MAPPED : 0; }
INLINE bool same_host(struct address *a, struct address *b) { return a->high == b->high && a->low == b->low; }

INLINE bool is_loopback(struct address *address)
{
    return !address->high && (address->low == 1ull << 56 || (address->low & 0xffffffffff) == (127ull << 32 | MAPPED));
}

GLOBAL int read_ends(struct ends *ends, u64 sock)
{
    if (!ends)
        return 0;
    if (EXISTS(sock_common, skc_v6_daddr) && GET(sock, sock_common, skc_family) == AF_INET6) {
        u64 local = sock + OFFSET(sock_common, skc_v6_rcv_saddr), remote = sock + OFFSET(sock_common, skc_v6_daddr);
        ends->local.high = load(local, 8), ends->local.low = load(local + 8, 8);
        ends->remote.high = load(remote, 8), ends->remote.low = load(remote + 8, 8);
    } else {
        set_ipv4(&ends->local, GET(sock, sock_common, skc_rcv_saddr));
        set_ipv4(&ends->remote, GET(sock, sock_common, skc_daddr));
    }
    ends->local.port = GET(sock, inet_sock, inet_sport), ends->remote.port = GET(sock, sock_common, skc_dport);
    ends->network = GET(sock, sock_common, skc_net.net);
    return 0;
}

/* Puts the sockaddr that the call names, if any, in place of the remote end. */
INLINE void read_peer(struct work *w, struct address *address)
{
    struct { u16 family, port; u32 ipv4; u64 high, low; } given = {};
    if (!w->peer || bpf_probe_read_user(&given, 8, w->peer) || !given.port)
        return;
    if (given.family == AF_INET6) {
        bpf_probe_read_user(&given.high, 16, w->peer + 8);
        address->high = given.high, address->low = given.low;
    } else {
        set_ipv4(address, given.ipv4);
    }
    address->port = given.port;
}

INLINE u64 address_id(u64 seed, struct address *at) { return mix(mix(seed + at->port, at->high), at->low); }
INLINE u64 route_id(u64 network, struct address *from, struct address *to) { return address_id(address_id(network, from), to); }
INLINE u64 port_id(u64 network, u64 protocol, struct address *at) { return address_id(mix(network, protocol), at); }

INLINE bool stays_here(struct ends *ends)
{
    return is_loopback(&ends->remote) || is_loopback(&ends->local) || same_host(&ends->local, &ends->remote);
}

/* The id of the endpoint at the remote end: bound to that very address, or to all of this host's. */
GLOBAL u64 remote_id(struct ends *ends, u32 protocol)
{
    if (!ends)
        return 0;
    struct address any = {.port = ends->remote.port};
    u64 exact = port_id(ends->network, protocol, &ends->remote);
    return open_endpoint_at(exact) || !stays_here(ends) ? exact : port_id(ends->network, protocol, &any);
}

INLINE bool describe_outside(struct work *w, u8 kind, u8 protocol, struct ends *ends)
{
    struct object *object = &w->object;
    object->kind = kind, object->protocol = protocol, object->key = 0;
    object->address = kind == INBOUND ? (struct address){.port = ends->local.port} : ends->remote;
    object->label = kind == INBOUND ? protocol << 16 | ends->local.port : address_id(protocol, &ends->remote);
    return true;
}

/* Decides, for both ends at once, whether a connection that a client in the scope makes is a channel. */
GLOBAL int join_tcp(u64 sock, int client_in_scope)
{
    struct ends ends = {};
    read_ends(&ends, sock);
    u64 route = route_id(ends.network, &ends.local, &ends.remote);
    if (client_in_scope && open_endpoint_at(remote_id(&ends, TCP))) {
        JOINED_PORT(ends.local.port) = true;
        remember(&connections, route, serial_of(sock));
    } else if (recall(&connections, route)) {
        forget(&connections, route); /* an earlier connection had these ports */
    }
    return 0;
}

/* Whether the connection was accepted. It then has the listener's backlog, which is 0 only after listen(fd, 0). */
INLINE bool was_accepted(u64 sock, struct ends *ends)
{
    if (GET(sock, sock, sk_max_ack_backlog))
        return true;
    struct address any = {.port = ends->local.port};
    return open_endpoint_at(port_id(ends->network, TCP, &ends->local)) || open_endpoint_at(port_id(ends->network, TCP, &any));
}

/* For a connection made before the start: joins it when its second end turns up. */
INLINE void survey_tcp(u64 sock)
{
    struct ends ends = {};
    read_ends(&ends, sock);
    u64 out = route_id(ends.network, &ends.local, &ends.remote), back = route_id(ends.network, &ends.remote, &ends.local);
    u64 route = was_accepted(sock, &ends) ? back : out;
    if (!stays_here(&ends) || recall(&connections, route))
        return;
    if (recall(&connections, ~back)) {
        JOINED_PORT(route == out ? ends.local.port : ends.remote.port) = true;
        remember(&connections, route, serial_of(sock));
    } else {
        remember(&connections, ~out, true);
    }
}

GLOBAL int describe_tcp(struct work *w, u64 sock, u32 op)
{
    if (!w)
        return false;
    struct ends *ends = &w->ends;
    u8 state = GET(sock, sock_common, skc_state);
    if (state == TCP_LISTEN)
        return false;
    ends->local.port = GET(sock, inet_sock, inet_sport);
    if (GET(sock, sock, sk_max_ack_backlog) && !JOINED_PORT(GET(sock, sock_common, skc_dport)))
        return describe_outside(w, INBOUND, TCP, ends);
    read_ends(ends, sock);
    if (!ends->remote.port) { /* TCP Fast Open connects and sends in one call */
        read_peer(w, &ends->remote);
        return ends->remote.port && describe_outside(w, OUTBOUND, TCP, ends);
    }
    if (state == TCP_SYN_SENT)
        join_tcp(sock, true);
    bool accepted = was_accepted(sock, ends);
    u64 route = accepted ? route_id(ends->network, &ends->remote, &ends->local) : route_id(ends->network, &ends->local, &ends->remote);
    u64 serial = recall(&connections, route);
    if (serial)
        return describe_channel(w, mix(serial, accepted == (op == READ)));
    return describe_outside(w, accepted ? INBOUND : OUTBOUND, TCP, ends);
}

/* Notes that the scope holds this listener or UDP socket. Returns its endpoint's id. */
GLOBAL u64 claim_port(u64 sock, u32 protocol)
{
    struct ends ends = {};
    read_ends(&ends, sock);
    u64 id = port_id(ends.network, protocol, &ends.local);
    if (ends.local.port)
        claim(id, sock);
    return id;
}

GLOBAL int describe_udp_write(struct work *w, u64 sock)
{
    if (!w)
        return false;
    struct ends *ends = &w->ends;
    read_ends(ends, sock);
    read_peer(w, &ends->remote);
    if (!ends->remote.port)
        return false;
    u64 id = claim_port(sock, UDP);
    struct endpoint *own = endpoint_at(id), *other = open_endpoint_at(remote_id(ends, UDP));
    if (own) {
        own->client |= !own->heard;
        own->asked = ends->remote;
    }
    if (other) {
        if (!ends->local.port)
            other->newcomer = sock, other->newcomer_serial = serial_of(sock);
        return send_datagram(w, other);
    }
    u64 talk = own ? address_id(own->serial, &ends->remote) : 0, kind = recall(&talks, talk);
    if (!kind && own)
        remember(&talks, talk, OUTBOUND);
    return describe_outside(w, kind ?: OUTBOUND, UDP, ends);
}

/* A reader that does not ask for the sender leaves us to go by how many datagrams the scope has sent it. */
INLINE bool came_from_scope(struct endpoint *own, struct ends *ends)
{
    if (!ends->remote.port)
        return own->pending > 0;
    /* The sender's call, which gives it a port, may not have returned yet. */
    if (own->newcomer && serial_of(own->newcomer) == own->newcomer_serial)
        claim_port(own->newcomer, UDP);
    own->newcomer = 0;
    u64 sender = remote_id(ends, UDP);
    if (open_endpoint_at(sender))
        return true;
    return own->pending > 0 && (endpoint_at(sender) || endpoint_at(port_id(ends->network, UDP, &ends->remote)));
}

GLOBAL int describe_udp_read(struct work *w, u64 sock)
{
    if (!w)
        return false;
    struct ends *ends = &w->ends;
    u64 id = claim_port(sock, UDP);
    struct endpoint *own = endpoint_at(id);
    if (!own)
        return false;
    read_ends(ends, sock);
    bool connected = ends->remote.port;
    own->heard = true;
    read_peer(w, &ends->remote);
    if (came_from_scope(own, ends)) {
        take_datagram(w, own);
        return describe_channel(w, own->serial);
    }
    u32 locks = GET_BITS(sock, sock, sk_userlocks);
    bool chose_port = locks & SOCK_BINDPORT_LOCK, bound = own->bound || locks & SOCK_BINDADDR_LOCK;
    if (!ends->remote.port) {
        ends->remote = own->asked;
        return describe_outside(w, (chose_port || bound) && !own->client ? INBOUND : OUTBOUND, UDP, ends);
    }
    u64 talk = address_id(own->serial, &ends->remote), kind = recall(&talks, talk);
    if (!kind) {
        kind = !connected && (chose_port || (bound && !own->client)) ? INBOUND : OUTBOUND;
        remember(&talks, talk, kind);
    }
    return describe_outside(w, kind, UDP, ends);
}
