/* Shares the ring out, so that one noisy service cannot crowd out the others.
 *
 * Once the ring is an eighth full, each account may have waiting in it only a multiple of the room that is still free.
 * However many are noisy, they stop with room to spare for the quiet ones. Files get the smaller multiple, since it is
 * by processes, sockets and pipes that origins come in and are passed on.
 *
 * That leaves room for a burst. But an account that goes on losing records outruns the agent whatever room it has, and
 * its backlog only delays everyone's alerts. So it is held to that first eighth until it calms down. */
#pragma once
#include "standing.h"

enum { MAX_ACCOUNTS = 1024, FILES_MULTIPLE = 2, OTHERS_MULTIPLE = 8, FLOOD = 1000 /* losses a second */ };
enum { RING_WAITING, RING_SIZE, RING_CONSUMED, RING_PRODUCED };

struct account {
    u64 lost;
    u64 waiting, consumed; /* its bytes in the ring, as of when the agent had read this far */
    struct { u32 second, lost, until; } floods[2]; /* of other records, and of files */
};

RING(ring, 4096); /* sized by the loader */
u64 ring_size;
MAP(accounts, MAP_LRU_HASH, u64, struct account, MAX_ACCOUNTS, 0);

INLINE struct account *account_of(u64 owner)
{
    static struct account blank; /* the stack is short of room for one */
    struct account *account = bpf_map_lookup_elem(&accounts, &owner);
    if (account)
        return account;
    bpf_map_update_elem(&accounts, &owner, &blank, UPDATE_NEW);
    return bpf_map_lookup_elem(&accounts, &owner);
}

/* Whether there is room for the record in a ring that is over an eighth full. If so, it is charged. */
GLOBAL int within_share(u64 owner, u64 bytes, int of_file)
{
    u64 waiting = bpf_ringbuf_query(&ring, RING_WAITING), size = ring_size;
    struct account *account = account_of(owner);
    if (!account)
        return true;
    if ((s32)(account->floods[BOUNDED(of_file, 2)].until - second) > 0)
        return false;
    /* What the agent has read meanwhile is taken to have been everyone's in proportion. */
    u64 consumed = bpf_ringbuf_query(&ring, RING_CONSUMED), read = consumed - account->consumed;
    if (read) {
        account->waiting = read < size ? account->waiting * waiting / (waiting + read) : 0;
        account->consumed = consumed;
    }
    if (account->waiting > (size - waiting) * (of_file ? FILES_MULTIPLE : OTHERS_MULTIPLE))
        return false;
    __sync_fetch_and_add(&account->waiting, bytes + 8);
    return true;
}

GLOBAL int blame(u64 owner, int of_file)
{
    struct account *account = account_of(owner);
    if (!account)
        return 0;
    __sync_fetch_and_add(&account->lost, 1);
    typeof(account->floods[0]) *flood = &account->floods[BOUNDED(of_file, 2)];
    if (flood->second != second)
        flood->second = second, flood->lost = 0;
    if (++flood->lost >= FLOOD)
        flood->until = second + 2;
    return 0;
}
