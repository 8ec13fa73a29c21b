/* Holds back what a process sends to a deny target, until the tracker has judged all that the process took in.
 *
 * The sensor raises a process's version whenever it reports a flow into it. A verdict on a process and a destination
 * stands while that version and the selection do, so steady traffic is not held. A TCP segment that is held stays in
 * its socket's queue. A datagram is copied to the warden, which sends it on. */
#include "bpf.h"

/* The sensor's types and ways of reading the kernel, without its maps and programs. */
#pragma push_macro("MAP")
#pragma push_macro("RING")
#undef MAP
#undef RING
#undef GLOBAL
#define MAP(name, ...) extern int name
#define RING(name, ...) extern int name
#define GLOBAL INLINE
#include "calls.h"
#pragma pop_macro("MAP")
#pragma pop_macro("RING")

char LICENSE[] SEC("license") = "GPL";

static u64 (*const bpf_ktime_get_ns)(void) = (void *)5;
static long (*const bpf_skb_load_bytes)(void *packet, u32 offset, void *to, u32 size) = (void *)26;
static void *(*const bpf_ringbuf_reserve)(void *ring, u64 size, u64 flags) = (void *)131;
static void (*const bpf_ringbuf_submit)(void *record, u64 flags) = (void *)132;
static u64 (*const bpf_ringbuf_query)(void *ring, u64 what) = (void *)134;

KERNEL net { struct ns_common ns; };
KERNEL sock_cgroup_data { void *cgroup; };
KERNEL sock___hooked { struct sock_cgroup_data sk_cgrp_data; };
KERNEL sock_common___bound { int skc_bound_dev_if; };

/* Of `struct __sk_buff` and `struct bpf_sockopt`, whose layouts are fixed. */
struct packet { u32 length, type, mark, unused[7], interface, more[31]; void *sock; u32 segment_size; };
struct option { void *sock, *value, *end; s32 level, name, length; };

enum { MAP_ARRAY_OF_MAPS = 12, TCP_CLOSE = 7, TS_COMPAT = 2, TIF_32BIT = 1 << 22 };
enum { REFUSE, PASS, SWALLOW }; /* for a packet. A sender is told of the first, and not of the last. */
enum answer { ALLOW, DENY, NO_TARGET };
enum standing { UNJUDGED, ALLOWED_ONCE, CLEARED, DENIED, STANDINGS };
enum { QUESTION_BYTES = 1 << 22, SMALL_DATAGRAM = 1500, LARGE_DATAGRAM = 1 << 16 };

/* traffic.py mirrors these two. The port is in network order. */
struct destination { u64 high, low; u16 port, protocol; u32 zero; };
struct question {
    u64 time, process, sock, serial;
    u64 pair, stamp; /* a hash of the process and destination, and one of the version and selection */
    struct destination to, from;
    u32 pid, descriptor, network, interface, mark, length, segment_size;
    u8 traffic_class, hops, padding[2];
};

struct connection {
    struct address local; /* once it is denied. TCP Fast Open had yet to choose it when the question was asked. */
    u64 serial, stamp;
    s32 waiting; /* questions about it */
    u32 denied;
};

struct sensor_processes {
    int (*type)[MAP_HASH];
    int (*max_entries)[1];
    int (*map_flags)[NO_PREALLOC];
    int (*key_size)[sizeof(u32)];
    int (*value_size)[sizeof(struct process)];
};
struct {
    int (*type)[MAP_ARRAY_OF_MAPS];
    int (*max_entries)[1];
    u32 *key;
    struct sensor_processes *values[];
} sensor SEC(".maps");

MAP(targets, MAP_HASH, struct destination, u8, 4096, NO_PREALLOC); /* a zero address or port stands for any */
MAP(no_targets, MAP_LRU_HASH, u64, u64, 4096, 0);                  /* those that `targets` takes in needlessly */
MAP(verdicts, MAP_LRU_HASH, u64, u64, 16384, 0);                   /* stamp + standing, by pair */
MAP(held, MAP_LRU_HASH, u64, struct connection, 32768, 0);         /* by sock */
MAP(overflow, MAP_ARRAY, u32, u64, 1, 0);
RING(questions, QUESTION_BYTES);

u64 selection; /* 0 while nothing is to be held */

INLINE void count_overflow(void)
{
    u32 first = 0;
    u64 *count = bpf_map_lookup_elem(&overflow, &first);
    if (count)
        __sync_fetch_and_add(count, 1);
}

INLINE struct process *sender(u64 task)
{
    u32 first = 0, pid = GET(task, task_struct, tgid);
    void *table = bpf_map_lookup_elem(&sensor, &first);
    struct process *process = table ? bpf_map_lookup_elem(table, &pid) : NULL;
    return process && !process->muted ? process : NULL;
}

INLINE u64 destination_id(struct destination *to) { return mix(mix(mix(to->port, to->protocol), to->high), to->low); }

INLINE bool is_target(struct destination *to)
{
    struct destination port = {.port = to->port, .protocol = to->protocol}, any = {.protocol = to->protocol};
    struct destination host = {.high = to->high, .low = to->low, .protocol = to->protocol};
    bool listed = bpf_map_lookup_elem(&targets, &any) || bpf_map_lookup_elem(&targets, &port) ||
                  bpf_map_lookup_elem(&targets, &host) || bpf_map_lookup_elem(&targets, to);
    return listed && !recall(&no_targets, destination_id(to));
}

INLINE u64 standing_of(struct question *q, struct process *process)
{
    q->process = process->key;
    q->pair = mix(process->life, destination_id(&q->to));
    q->stamp = mix(mix(selection, q->pair), process->holder.version);
    u64 standing = recall(&verdicts, q->pair) - q->stamp;
    return standing < STANDINGS ? standing : UNJUDGED;
}

INLINE void sign(struct question *q, u64 task, u64 sock)
{
    q->time = bpf_ktime_get_ns(), q->pid = visible_pid(task);
    q->sock = sock, q->serial = serial_of(sock);
    q->network = GET(GET(sock, sock_common, skc_net.net), net, ns.inum);
    q->interface = GET(sock, sock_common___bound, skc_bound_dev_if);
}

/* TCP may transmit long after the call, and in any task. So the call is where a connection is put on hold. */

INLINE u64 argument(u64 registers, bool narrow, u32 n)
{
    u64 at;
    if (!EXISTS(pt_regs___x86, orig_ax))
        at = n ? OFFSET(pt_regs___arm64, regs) + 8 * n : OFFSET(pt_regs___arm64, orig_x0);
    else if (narrow)
        at = n == 0 ? OFFSET(pt_regs___x86, bx) : n == 1 ? OFFSET(pt_regs___x86, cx)
           : n == 2 ? OFFSET(pt_regs___x86, dx) : OFFSET(pt_regs___x86, di);
    else
        at = n == 0 ? OFFSET(pt_regs___x86, di) : n == 1 ? OFFSET(pt_regs___x86, si)
           : n == 2 ? OFFSET(pt_regs___x86, dx) : OFFSET(pt_regs___x86, r8);
    u64 value = load(registers + at, 8);
    return narrow ? (u32)value : value;
}

/* Of the arguments, only 0, 1, 2 and 4 are ever wanted here. socketcall passes them in `memory`. */
INLINE u64 operand(u64 registers, bool narrow, u64 memory, u32 n)
{
    return n == ABSENT ? 0 : memory ? load_user(memory + 4 * n, 4) : argument(registers, narrow, n);
}

/* A socket stays in the cgroup in which it was made. */
INLINE bool is_hooked(u64 sock)
{
    u64 cgroup = GET(sock, sock___hooked, sk_cgrp_data.cgroup);
    for (int depth = 0; depth < MAX_CGROUP_DEPTH && cgroup; depth++) {
        if (GET(GET(cgroup, cgroup, kn), kernfs_node, id) == settings.cgroup)
            return true;
        cgroup = GET(cgroup, cgroup, self.parent);
    }
    return false;
}

INLINE void read_address(struct address *address, u64 sockaddr)
{
    address->port = load_user(sockaddr + 2, 2);
    if (load_user(sockaddr, 2) == AF_INET6)
        address->high = load_user(sockaddr + 8, 8), address->low = load_user(sockaddr + 16, 8);
    else
        set_ipv4(address, load_user(sockaddr + 4, 4));
}

/* A global function, so that the verifier walks it once. */
__attribute__((noinline)) int hold_connection(u64 sock, u32 descriptor, u64 sockaddr, int unreported)
{
    u64 task = bpf_get_current_task();
    struct process *process = sender(task);
    struct ends ends = {};
    read_ends(&ends, sock);
    if (!ends.remote.port) /* TCP Fast Open connects and sends in one call */
        read_address(&ends.remote, sockaddr);
    struct question q = {
        .to = {ends.remote.high, ends.remote.low, ends.remote.port, TCP},
        .descriptor = descriptor,
    };
    if (!process || !q.to.port || !is_target(&q.to) || (standing_of(&q, process) == CLEARED && !unreported))
        return 0;
    if (!is_hooked(sock))
        return 0;
    sign(&q, task, sock);
    struct connection *connection = bpf_map_lookup_elem(&held, &sock), fresh = {.serial = q.serial};
    if (!connection || connection->serial != q.serial) {
        bpf_map_update_elem(&held, &sock, &fresh, connection ? UPDATE_ANY : UPDATE_NEW);
        connection = bpf_map_lookup_elem(&held, &sock);
    }
    if (!connection || connection->denied || (connection->stamp == q.stamp && connection->waiting >= CLEARED))
        return 0;
    connection->stamp = q.stamp;
    __sync_fetch_and_add(&connection->waiting, 1);
    if (bpf_ringbuf_output(&questions, &q, sizeof(q), 0)) {
        __sync_fetch_and_add(&connection->waiting, -1);
        count_overflow();
    }
    return 0;
}

/* This is attached after the sensor's, and so runs once that has reported the write. */
SEC("tp_btf/sys_enter") int on_send(u64 *context)
{
    u64 number = context[1];
    OPAQUE(number);
    if (number >= CALLS_PER_ABI || !selection)
        return 0;
    struct task_struct *current = bpf_get_current_task_btf();
    bool narrow = EXISTS(pt_regs___x86, orig_ax) ? current->thread_info.status & TS_COMPAT
                                                 : current->thread_info.flags & TIF_32BIT;
    SETTING struct call *call = &settings.calls[narrow ? CALLS_PER_ABI + number : number];
    u8 action = call->action;
    if (action != DO_WRITE && action != DO_SEND && action != DO_COPY && action != DO_SOCKETCALL)
        return 0;
    u64 task = bpf_get_current_task(), registers, memory = 0;
    if (!sender(task))
        return 0;
    bpf_probe_read_kernel(&registers, sizeof(registers), (u64)context);
    if (action == DO_SOCKETCALL) {
        number = argument(registers, true, 0), memory = argument(registers, true, 1);
        OPAQUE(number);
        if (number >= CALLS - SOCKETCALLS)
            return 0;
        call = &settings.calls[SOCKETCALLS + number];
        if ((action = call->action) != DO_WRITE && action != DO_SEND)
            return 0;
    }
    u64 first = operand(registers, narrow, memory, call->operands[0]);
    u64 second = operand(registers, narrow, memory, call->operands[1]);
    u32 descriptor = action == DO_COPY ? second : first;
    u64 sock = sock_of(file_at(task, descriptor));
    if (protocol_of(sock) != TCP || GET(sock, sock, sk_max_ack_backlog))
        return 0; /* only an accepted connection has a backlog */
    if (action == DO_COPY) /* what a splice takes from a pipe is reported only when it returns */
        return hold_connection(sock, descriptor, 0, type_of(GET(file_at(task, first), file, f_inode)) != S_IFREG);
    return hold_connection(sock, descriptor, action == DO_SEND ? load_user(second, narrow ? 4 : 8) : second, false);
}

SEC("tp_btf/inet_sock_set_state") int on_close(u64 *context)
{
    u64 sock;
    bpf_probe_read_kernel(&sock, sizeof(sock), (u64)context);
    if ((int)context[2] == TCP_CLOSE && bpf_map_lookup_elem(&held, &sock))
        forget(&held, sock);
    return 0;
}

/* Packets. */

INLINE u64 bytes_at(struct packet *packet, u32 offset, const u32 size)
{
    u64 value = 0;
    bpf_skb_load_bytes(packet, offset, &value, size);
    return value;
}

/* Fills in what the IP header says, and returns where it ends. */
INLINE u32 read_header(struct packet *packet, struct question *q)
{
    u8 first = bytes_at(packet, 0, 1);
    if (first >> 4 == 4) {
        q->traffic_class = bytes_at(packet, 1, 1), q->hops = bytes_at(packet, 8, 1);
        q->to.protocol = bytes_at(packet, 9, 1);
        q->from.low = bytes_at(packet, 12, 4) << 32 | MAPPED, q->to.low = bytes_at(packet, 16, 4) << 32 | MAPPED;
        return (first & 15) * 4;
    }
    q->traffic_class = first << 4 | bytes_at(packet, 1, 1) >> 4, q->hops = bytes_at(packet, 7, 1);
    q->from.high = bytes_at(packet, 8, 8), q->from.low = bytes_at(packet, 16, 8);
    q->to.high = bytes_at(packet, 24, 8), q->to.low = bytes_at(packet, 32, 8);
    u32 end = 40, next = bytes_at(packet, 6, 1);
    for (int n = 0; n < 4 && (next == 0 || next == 43 || next == 60); n++) /* options and routing */
        next = bytes_at(packet, end, 1), end += 8 + 8 * bytes_at(packet, end + 1, 1);
    q->to.protocol = next;
    return end;
}

INLINE int judge_segment(struct packet *packet, u64 sock)
{
    struct connection *connection = bpf_map_lookup_elem(&held, &sock);
    if (!connection || !(connection->waiting > 0 || connection->denied))
        return PASS;
    u64 serial = serial_of(sock);
    if (serial && serial != connection->serial)
        return PASS; /* it was an earlier socket at this address */
    struct question q = {};
    u32 start = read_header(packet, &q);
    bool empty = q.to.protocol == TCP && packet->length <= start + (bytes_at(packet, start + 12, 1) >> 4) * 4;
    return empty ? PASS : REFUSE;
}

INLINE int hand_over(struct packet *packet, struct question *q, u32 start, const u64 room)
{
    /* The last quarter is kept for TCP, which a flood of datagrams could otherwise free. */
    bool crowded = bpf_ringbuf_query(&questions, 0) > QUESTION_BYTES / 4 * 3;
    struct question *record = crowded ? NULL : bpf_ringbuf_reserve(&questions, sizeof(*q) + room, 0);
    if (!record) {
        count_overflow();
        return REFUSE;
    }
    *record = *q;
    u64 length = q->length;
    OPAQUE(length);
    if (length >= 1 && length <= room)
        bpf_skb_load_bytes(packet, start, record + 1, length);
    bpf_ringbuf_submit(record, 0);
    return SWALLOW;
}

/* A datagram leaves during its sender's call. */
INLINE int judge_datagram(struct packet *packet, u64 sock)
{
    u64 task = bpf_get_current_task();
    struct process *process = sender(task);
    if (!process)
        return PASS;
    struct question q = {};
    u32 start = read_header(packet, &q);
    q.from.port = bytes_at(packet, start, 2), q.to.port = bytes_at(packet, start + 2, 2);
    if (q.to.protocol != UDP || !is_target(&q.to))
        return PASS;
    u64 standing = standing_of(&q, process);
    if (standing >= CLEARED)
        return standing == CLEARED ? PASS : REFUSE;
    sign(&q, task, sock);
    start += 8;
    q.interface = packet->interface, q.mark = packet->mark;
    q.length = packet->length - start, q.segment_size = packet->segment_size;
    if (q.length <= SMALL_DATAGRAM)
        return hand_over(packet, &q, start, SMALL_DATAGRAM);
    return hand_over(packet, &q, start, LARGE_DATAGRAM);
}

SEC("cgroup_skb/egress") int on_packet(struct packet *packet)
{
    void *pointer = packet->sock;
    u64 sock;
    bpf_probe_read_kernel(&sock, sizeof(sock), (u64)&pointer);
    switch (protocol_of(sock)) {
    case TCP:
        return judge_segment(packet, sock);
    case UDP:
        return selection ? judge_datagram(packet, sock) : PASS;
    }
    return PASS;
}

/* With IP_RECVERR, which glibc's resolver sets, a sender would take a held datagram for a failure and give up. */
SEC("cgroup/setsockopt") int on_option(struct option *option)
{
    enum { SOL_IP = 0, IP_RECVERR = 11, SOL_IPV6 = 41, IPV6_RECVERR = 25, PAGE = 4096, DONE = -1, UNCHANGED = 0 };
    void *pointer = option->sock;
    u64 sock;
    bpf_probe_read_kernel(&sock, sizeof(sock), (u64)&pointer);
    s32 level = option->level, name = option->name;
    bool reports = (level == SOL_IP && name == IP_RECVERR) || (level == SOL_IPV6 && name == IPV6_RECVERR);
    if (reports && protocol_of(sock) == UDP && sender(bpf_get_current_task()))
        option->length = DONE;
    else if (option->length > PAGE)
        option->length = UNCHANGED;
    return 1;
}

/* The programs that the warden runs itself. */

/* Argument: a number for the selection, or 0. */
SEC("raw_tp") int renew(u64 *context)
{
    agent_level = GET(pid_of(bpf_get_current_task()), pid, level);
    selection = context[0];
    return 0;
}

/* Arguments: the answer, and from the question the sock, serial, pair, stamp and destination.
 * Returns whether a connection is now free. */
SEC("raw_tp") int settle(u64 *context)
{
    u64 answer = context[0], sock = context[1], serial = context[2], pair = context[3], stamp = context[4];
    struct destination to = {context[5], context[6], context[7], context[8]};
    /* Another thread may have raised the version just after the sensor looked. The next send settles that. */
    u64 standing = recall(&verdicts, pair) - stamp;
    standing = answer == DENY ? DENIED : standing == ALLOWED_ONCE || standing == CLEARED ? CLEARED : ALLOWED_ONCE;
    remember(&verdicts, pair, stamp + standing);
    if (answer == NO_TARGET)
        remember(&no_targets, destination_id(&to), true);
    struct connection *connection = to.protocol == TCP ? bpf_map_lookup_elem(&held, &sock) : NULL;
    if (!connection || connection->serial != serial)
        return false;
    if (answer == DENY) {
        struct ends ends = {};
        read_ends(&ends, sock);
        connection->local = ends.local, connection->denied = true;
    }
    return __sync_fetch_and_add(&connection->waiting, -1) == 1 && !connection->denied;
}
