/* Reports a read or a write, unless it is a repeat.
 *
 * Each process and object has a version, which rises when a flow into it is reported. A flow is a repeat if the same
 * pair was reported when its source had the version that it has now. The record goes out before the version rises,
 * so whoever sees the new version reports after it. If the record is lost, nothing here changes.
 *
 * Reading a file or a named socket is also a visit, by which all that the process holds reaches that node. So such a
 * read is a repeat only if the process's version is the same too.
 *
 * Two processes that answer each other would raise each other's versions for ever. So a version has a cause: the
 * first-time flow that it passes on. A read that has brought the same cause ECHOES times is still reported, but no
 * longer raises the reader's version, since the reader holds all that came of that cause. A visit raises it once
 * for each cause. That starts a new round of the cause, which has echoes of its own but leads to no further visits.
 *
 * The tables are fixed arrays. A collision can only make a flow be reported once more. */
#pragma once
#include "names.h"

enum { OBJECTS = 1 << 14, PAIRS = 1 << 15, WAYS = 4, ECHOES = 3, WATCHED_MAPS = 4 };

struct holder {
    u64 cause; /* its root in the high half, and its round in the low half */
    u32 version;
    u32 since;       /* every rise after this version had the same root */
    u32 shared_seen; /* the version of `shared_memory` that it has caught up with */
};
#define ROOT(cause) ((u32)((cause) >> 32))

struct process {
    u64 key, parent, alias;
    u64 life; /* changes at exec, so that no repeat outlives it */
    struct holder holder;
    u32 uid;
    bool muted, in_tree;              /* the agent is muted, but its children count if it is part of the tree */
    bool owes_fork, owes_name;        /* that record was lost, or is yet to be sent */
    bool shares;                      /* it has a shared mapping that is writable, or more than we keep track of */
    u16 maps, mapped[WATCHED_MAPS];   /* the places in `objects` of its read-only shared mappings */
};

struct place {
    struct holder holder;
    u64 written;      /* the key last written, of those that share this place */
    u32 mapped;       /* part of the key last mapped */
    bool live;        /* that mapping's content may change */
};

struct pair {
    u64 proof; /* of the pair and its source's version, in one word so that no race can mix two pairs */
    u64 tag, cause;
    u32 seen, visited, repeats;
    u16 echoes;
    bool prepaid; /* its record moved no data, as when a file is created, and so stands for the first repeat */
};

MAP(objects, MAP_ARRAY, u32, struct place, OBJECTS, 0);
MAP(pairs, MAP_ARRAY, u32, struct pair[WAYS], PAIRS / WAYS, 0);

u64 generation;              /* raising it forgets every pair */
u32 causes;
bool uncounted;              /* some pair holds repeats */
struct holder shared_memory; /* data moves through shared mappings unseen, so they all count as one object */

INLINE u32 place_index(u64 key) { return key % OBJECTS; }
INLINE struct place *place_at(u32 index) { return bpf_map_lookup_elem(&objects, &index); }
INLINE u64 new_cause(void) { return (u32)(__sync_fetch_and_add(&causes, 1) + 1) * 0x100000001ull; }

INLINE void raise(struct holder *holder, u64 cause)
{
    u32 version = holder->version;
    if (ROOT(holder->cause) != ROOT(cause))
        holder->since = version, holder->cause = cause;
    else if ((s32)(cause - holder->cause) > 0)
        holder->cause = cause;
    if (__sync_fetch_and_add(&holder->version, 1) != version)
        holder->since = holder->version, holder->cause = new_cause(); /* another cause came in between */
}

INLINE void catch_up(struct holder *holder)
{
    u32 version = shared_memory.version;
    if (holder->shared_seen != version) {
        raise(holder, ROOT(holder->cause) == ROOT(shared_memory.cause) ? shared_memory.cause : new_cause());
        holder->shared_seen = version;
    }
}

GLOBAL int catch_up_with_maps(struct process *process)
{
    if (!process)
        return 0;
    bool live = process->shares;
    for (int n = 0; n < WATCHED_MAPS && n < process->maps; n++) {
        struct place *place = place_at(process->mapped[n]);
        live |= place && place->live;
    }
    if (live)
        catch_up(&process->holder);
    return 0;
}

GLOBAL int raise_object(u64 key, u64 cause)
{
    struct place *place = place_at(place_index(key));
    if (!place)
        return 0;
    raise(&place->holder, place->written == key ? cause : new_cause());
    place->written = key;
    if (place->mapped == key >> 32) {
        place->live = true;
        raise(&shared_memory, cause);
    }
    return 0;
}

GLOBAL int raise_process(struct process *process, u64 cause)
{
    if (!process)
        return 0;
    raise(&process->holder, cause);
    if (process->shares)
        raise(&shared_memory, cause);
    return 0;
}

INLINE u32 take_repeats(struct pair *pair) { return pair->repeats ? __sync_lock_test_and_set(&pair->repeats, 0) : 0; }

/* What the data comes from, as it is now. */
INLINE struct holder source_of(struct process *process, u64 key, u32 op)
{
    struct place *place = op == READ && key ? place_at(place_index(key)) : NULL;
    if (!place)
        return op == WRITE ? process->holder : (struct holder){};
    if (place->live && place->mapped == key >> 32)
        catch_up(&place->holder);
    struct holder source = place->holder;
    if (place->written != key)
        source.since = source.version;
    return source;
}

/* Passes on what a reported flow has brought. Returns whether the process's version rose. */
INLINE bool pass_on(struct process *process, u64 key, u32 op, struct pair *pair, struct holder *source, bool known)
{
    if (!known || pair->seen != source->version) {
        u64 cause = known && (s32)(pair->seen - source->since) >= 0 ? source->cause : new_cause();
        pair->echoes = known && cause == pair->cause ? pair->echoes + (pair->echoes < ECHOES) : 0;
        pair->seen = source->version, pair->cause = cause;
        if (op == WRITE && key)
            raise_object(key, cause);
        if (op == WRITE)
            return false;
        if (pair->echoes < ECHOES) {
            raise_process(process, cause);
            pair->visited = ROOT(cause);
            return true;
        }
    }
    u32 root = ROOT(process->holder.cause);
    if (op == WRITE || pair->visited == root)
        return false;
    pair->visited = root;
    raise_process(process, (u64)root << 32 | (u32)new_cause());
    return true;
}

/* Reports a flow between the process and `w->object`. */
GLOBAL int flow(struct work *w, struct process *process, u32 op)
{
    if (!w || !process)
        return 0;
    if (process->maps || process->shares)
        catch_up_with_maps(process);
    u64 key = w->object.key, visits = op == READ && w->object.kind != CHANNEL;
    u64 visitor = visits ? process->holder.version : 0;
    struct holder source = source_of(process, key, op);

    u64 tag = mix(mix(process->life + generation, key), 2 * w->object.label + op);
    u32 bucket = tag % (PAIRS / WAYS);
    struct pair *ways = bpf_map_lookup_elem(&pairs, &bucket);
    if (!ways)
        return 0;
    u64 way = ways[0].tag == tag ? 0 : ways[1].tag == tag ? 1 : ways[2].tag == tag ? 2 : ways[3].tag == tag ? 3 : WAYS;
    bool known = way < WAYS;
    if (!known)
        way = mix(tag, causes) % WAYS; /* at random, so that two busy pairs do not go on evicting each other */
    struct pair *pair = ways + way;
    if (pair->proof == mix(tag, visitor << 32 | source.version)) {
        if (w->again)
            return 0;
        if (!pair->prepaid && !__sync_fetch_and_add(&pair->repeats, 1))
            uncounted = true;
        pair->prepaid = false;
        return 0;
    }

    prepend_name(w);
    u32 repeats = take_repeats(pair);
    if (!submit_counted(w, op, process->key, key, bucket * WAYS + way, repeats)) {
        __sync_fetch_and_add(&pair->repeats, repeats);
        return 0;
    }
    if (pass_on(process, key, op, pair, &source, known))
        visitor += visits;
    pair->tag = tag, pair->prepaid = w->again, pair->proof = mix(tag, visitor << 32 | source.version);
    return 0;
}

/* Reports a shared mapping of `w->object`. */
GLOBAL int share(struct work *w, struct process *process, int writable)
{
    if (!w || !process)
        return 0;
    u64 key = w->object.key, maps = process->maps;
    struct place *place = place_at(place_index(key));
    prepend_name(w);
    if (!place || !submit(w, writable ? MAP_WRITE : MAP_READ, process->key, key))
        return 0;
    if (place->mapped != key >> 32)
        place->mapped = key >> 32, place->live = false;
    OPAQUE(maps);
    if (writable || maps >= WATCHED_MAPS)
        process->shares = true;
    else
        process->mapped[maps] = place_index(key), process->maps++;
    if (writable)
        raise_object(key, new_cause());
    return raise_process(process, new_cause());
}

static long count_step(u32 bucket, struct work **context)
{
    u32 index = bucket;
    struct pair *ways = bpf_map_lookup_elem(&pairs, &index);
    for (int way = 0; ways && way < WAYS; way++) {
        u32 repeats = take_repeats(&ways[way]);
        if (repeats && !submit_counted(*context, COUNT, 0, 0, bucket * WAYS + way, repeats)) {
            __sync_fetch_and_add(&ways[way].repeats, repeats);
            uncounted = true;
            return 1;
        }
    }
    return 0;
}

INLINE void count_repeats(struct work *w)
{
    if (uncounted) {
        uncounted = false;
        bpf_loop(PAIRS / WAYS, count_step, &w, 0);
    }
}
