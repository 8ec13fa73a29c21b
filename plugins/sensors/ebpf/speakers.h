/* Sees through a channel to the process that writes it.
 *
 * A web server opens a connection to its application for each request, and that one to its database. Each is a new
 * channel, but brings the reader nothing that the last did not, unless the writer has gained something since. Its read
 * is still reported. It just does not raise the reader's version, which would make all of its repeats new again. */
#pragma once
#include "versions.h"

enum { MAX_SPOKEN = 1 << 13, ACQUAINTANCES = 1 << 13 };

struct speaker {
    u64 life; /* 0 once a second process has written to the channel */
    u32 pid, version, stamp;
};

/* What a reader last took from a writer. The proof is of both and of the version, so that no race can mix two. */
struct acquaintance { u64 proof; u32 version; };

MAP(speakers, MAP_LRU_HASH, u64, struct speaker, MAX_SPOKEN, 0); /* by channel */
MAP(acquaintances, MAP_ARRAY, u32, struct acquaintance, ACQUAINTANCES, 0);

GLOBAL int note_speaker(struct process *process, u64 channel)
{
    if (!process)
        return 0;
    struct speaker own = {process->life, process->pid, process->holder.version, process->holder.stamp};
    struct speaker *known = bpf_map_lookup_elem(&speakers, &channel);
    if (!known && bpf_map_update_elem(&speakers, &channel, &own, UPDATE_NEW))
        known = bpf_map_lookup_elem(&speakers, &channel);
    if (known && known->life == own.life)
        known->version = own.version, known->stamp = own.stamp;
    else if (known)
        known->life = 0;
    return 0;
}

/* To be called before a read's record is sent, so that it covers no write whose record comes later. */
INLINE struct speaker speaker_of(u64 channel)
{
    struct speaker *speaker = bpf_map_lookup_elem(&speakers, &channel);
    return speaker ? *speaker : (struct speaker){};
}

/* Returns whether the channel's writer has nothing new for this reader. If it has, `news` becomes the writer's. */
GLOBAL int has_heard_it(struct process *reader, struct speaker *speaker, u32 manner, struct news *news)
{
    u64 life = speaker ? speaker->life : 0;
    if (!reader || !news || !speaker || !life)
        return false;
    u64 both = mix(mix(reader->life + generation, life), manner);
    u32 index = both % ACQUAINTANCES, version = speaker->version;
    struct acquaintance *last = bpf_map_lookup_elem(&acquaintances, &index);
    if (!last)
        return false;
    u32 before = last->version;
    bool known = last->proof == mix(both, before);
    if (known && !later(version, before))
        return true;
    last->version = version, last->proof = mix(both, version);
    struct process *writer = known ? process_at(speaker->pid) : NULL;
    if (writer && writer->life == life)
        *news = (struct news){nearest_since(&writer->holder, &writer->guesses, before), speaker->stamp};
    else
        *news = first_time();
    return news->distance == NO_NEWS;
}
