/* Calls that change a file or its names, and move no data. */
#pragma once
#include "lookup.h"
#include "operands.h"
#include "repeats.h"

enum { RENAME_EXCHANGE = 2 };

/* Fills in what has to be known of a file before its name changes. */
INLINE void know(struct work *w, struct known_file *file, int directory, u64 path, bool follow)
{
    u64 inode = describe_path(w, directory, path, follow) ? found_inode(w) : 0;
    *file = (struct known_file){.last = true};
    if (!inode)
        return;
    file->key = w->object.key, file->below = is_only_below(inode);
    file->directory = type_of(inode) == S_IFDIR, file->link = type_of(inode) == S_IFLNK;
    file->last = !file->below && (file->directory || GET(inode, inode, i_nlink) <= 1);
    bool removal = w->call.action == DO_UNLINK; /* which matters only if the agent remembers the file */
    if (mode != REPORTING && !(removal && (w->standing & RANK) == MARKED))
        file->strength = removal ? key_strength(file->key) : object_strength(w);
}

/* Prepends the name that a path has now. It is counted as lost if the process has taken the text away. */
GLOBAL int prepend_named(struct work *w, int directory, u64 path, int follow)
{
    if (!w)
        return false;
    if (!describe_path(w, directory, path, follow)) {
        w->start = RECORD_BYTES;
        lose(UNREADABLE_NAME);
        return false;
    }
    w->object.kind = HOST_FILE;
    prepend_name(w);
    return true;
}

/* Reports a new name for the file, or if it is not known for the one that has the name now. */
GLOBAL int report_move(struct work *w, struct process *process, struct call *call, struct known_file *file, int back)
{
    if (!w || !process || !call || !file)
        return 0;
    int old = back ? 3 : 0, new = back ? 0 : 3; /* which operands */
    bool linking = call->action == DO_LINK, follow = linking && OPERAND(2) & AT_SYMLINK_FOLLOW;
    u32 strength = mode == REPORTING ? UNMARKED : stronger(file->strength, process_strength(process));
    if (file->link && describe_path(w, DIRECTORY(new), OPERAND(new + 1), false))
        doubt_if_near_landmark(w);
    /* A directory has files in it whose origins the agent keeps by name. */
    if (mode == FILTERING && !strength && !file->directory && file->key)
        return 0;
    if (!prepend_named(w, DIRECTORY(new), OPERAND(new + 1), false))
        return 0;
    u64 key = file->key && !file->below ? file->key : w->object.key ?: w->object.label;
    u32 end = w->start;
    if (!prepend_named(w, DIRECTORY(old), OPERAND(old + 1), follow))
        return 0;
    prepend_length(w, end);
    if (!submit(w, linking ? LINK : RENAME, process->key, key))
        return 0;
    mark_object(key, mode != REPORTING && !file->key ? STRONG : strength);
    raise_object(key, false, 0, first_time().stamp);
    return 0;
}

INLINE void report_unlink(struct work *w, struct process *process, struct known_file *file, int directory, u64 path)
{
    if (mode == FILTERING && !file->strength && (w->standing & RANK) != MARKED && !process_strength(process))
        return;
    if (prepend_named(w, directory, path, false))
        submit(w, file->last ? UNLINK_LAST : UNLINK, process->key, file->key);
}

INLINE void renamed(struct work *w, struct process *process, struct call *call, struct thread *before)
{
    if (before->source.key && before->source.key == before->target.key)
        return; /* two names of one file: nothing happens */
    bool exchange = OPERAND(2) & RENAME_EXCHANGE;
    if (before->target.key && !exchange)
        report_unlink(w, process, &before->target, DIRECTORY(3), OPERAND(4));
    report_move(w, process, call, &before->source, false);
    if (exchange)
        report_move(w, process, call, &before->target, true);
    if (before->source.key ? before->source.directory && before->source.strength : sources & LANDMARKS)
        doubt(); /* it may have taken files away from their landmark */
    if (before->source.directory || before->target.directory)
        forget_pairs(); /* every file below it has a new name */
}

INLINE void changed(struct work *w, struct process *process, u64 file)
{
    u64 inode = GET(file, file, f_inode);
    w->again = true;
    if (file && type_of(inode) == S_IFREG) {
        describe_open_file(w, file);
        flow(w, process, WRITE);
    }
}

INLINE void changed_path(struct work *w, struct process *process, struct call *call)
{
    w->again = true;
    if (!describe_path(w, DIRECTORY(0), OPERAND(1), follows_link(w, call)))
        return lose(UNREADABLE_NAME);
    u32 type = w->object.key ? type_of(found_inode(w)) : 0;
    if (type == S_IFLNK)
        doubt_if_near_landmark(w);
    if (type != S_IFDIR)
        flow(w, process, WRITE);
}
