/* libbeaver: puts a program's own state into Beaver's snapshots.
 *
 * Enter the guard after each receive and before acting on what came. Leave it before any call that
 * waits for another process, and enter again after that call has received. State is saved only
 * while no thread is inside the guard.
 *
 * Every function is thread-safe. With no agent running they all still work, and nothing is saved.
 */
#pragma once

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#pragma GCC visibility push(default)

typedef struct beaver_recorder beaver_recorder;
typedef struct beaver_writer beaver_writer;
typedef struct beaver_reader beaver_reader;
typedef struct beaver_counter beaver_counter;
typedef struct beaver_map beaver_map;

/* Writes the program's state and returns 0, or returns anything else to fail the snapshot. It runs
 * on any thread, while handlers wait, so it must not need a lock that a thread may hold as it
 * enters the guard. */
typedef int (*beaver_save_fn)(beaver_writer* writer, void* context);

/* Replaces the program's whole state with what a save function wrote, and returns 0. Anything else
 * fails the restore, and it may then be called again. It runs on the library's thread, while
 * handlers wait, and under the same rule on locks. Counters and maps have been loaded already. */
typedef int (*beaver_load_fn)(beaver_reader* reader, void* context);

/* At a standby: makes the change that one record describes, and returns 0. After anything else, the
 * state is loaded anew. It runs on the library's thread, while handlers wait, and under the same
 * rule on locks. */
typedef int (*beaver_apply_fn)(const void* record, size_t size, void* context);

/* `name` is that of an app recorder in backend.yaml. `save` may be NULL. Starts a thread, so call
 * it after any fork: once a child has used its parent's recorder, every snapshot fails. It finds
 * the agent at $BEAVER_SOCKET or /run/beaver/backend.sock, whenever that appears. Returns NULL,
 * with errno set, for a bad name or a lack of resources. */
beaver_recorder* beaver_open(const char* name, beaver_save_fn save, void* context);
/* The same, for a program whose saved state can be restored. One with no save function needs no
 * load function. Either way, the recorder in backend.yaml must have "restore: true". */
beaver_recorder* beaver_open_with_load(const char* name, beaver_save_fn save, beaver_load_fn load,
                                       void* context);
/* The same, for a program that keeps a log for a standby site. The log waits in `spool_bytes` of
 * memory, from 4 KiB to under 4 GiB, or 64 MiB for 0; a standby that is further behind gets a full
 * copy. Pass a `recovered` of 1 only if the program has started with all its data, as from its own
 * disk: a standby does not follow one that has restarted with none. Its state must be ready to be
 * saved or loaded by the time of this call. */
beaver_recorder* beaver_open_with_log(const char* name, beaver_save_fn save, beaver_load_fn load,
                                      beaver_apply_fn apply, void* context, size_t spool_bytes,
                                      int recovered);
/* No other thread may be using the recorder, or its counters and maps. */
void beaver_close(beaver_recorder* recorder);

/* Calls nest, but only the outermost can record: an inner one that meets a new snapshot fails it.
 */
void beaver_enter(beaver_recorder* recorder);
void beaver_leave(beaver_recorder* recorder);
/* Leaves every level, and returns how many there were, for beaver_resume. */
unsigned beaver_suspend(beaver_recorder* recorder);
void beaver_resume(beaver_recorder* recorder, unsigned depth);

/* Adds a record to the log. Every change to the state, counters and maps included, needs one: in
 * the same guard, and under the same lock as the change, so that their order is the same. It never
 * waits for the agent. Within an apply, load or save function it does nothing. */
void beaver_append(beaver_recorder* recorder, const void* record, size_t size);
/* 1 from the first load at a standby until its promotion. The program must not change its state by
 * itself meanwhile, as from a timer. Ask within the guard. */
int beaver_is_standby(beaver_recorder* recorder);

/* Copies this backend's name, at most 63 bytes, and returns 1 if the agent is attached. Otherwise
 * returns 0. `name` may be NULL. */
int beaver_attached(beaver_recorder* recorder, char name[64]);

/* For the save function. The bytes go to a file in $TMPDIR or /var/tmp. After an error this returns
 * -1, and the snapshot fails whatever the save function returns. */
int beaver_write(beaver_writer* writer, const void* data, size_t size);
void beaver_fail(beaver_writer* writer, const char* reason);

/* For the load function. Returns how many bytes it has read, which is less than `size` only at the
 * end, or -1 on an error, which fails the restore. */
int64_t beaver_read(beaver_reader* reader, void* data, size_t size);
void beaver_fail_load(beaver_reader* reader, const char* reason);

/* Counters and maps that are saved without a save function: their cut is one pointer swap, and the
 * rest happens in the background. An update outside the guard enters it for itself.
 * A name has 1 to 63 letters, digits, '.', '_' or '-'. These return the same object for the same
 * name, and NULL for a bad name or past 1,024 counters or 62 maps. */
beaver_counter* beaver_counter_open(beaver_recorder* recorder, const char* name);
void beaver_counter_add(beaver_counter* counter, int64_t amount);
int64_t beaver_counter_get(const beaver_counter* counter);

beaver_map* beaver_map_open(beaver_recorder* recorder, const char* name);
/* A missing key counts as 0. Returns the new value. */
int64_t beaver_map_add(beaver_map* map, const void* key, size_t key_size, int64_t amount);
void beaver_map_set(beaver_map* map, const void* key, size_t key_size, int64_t value);
void beaver_map_erase(beaver_map* map, const void* key, size_t key_size);
/* Returns 0 if the key is missing. */
int beaver_map_get(beaver_map* map, const void* key, size_t key_size, int64_t* value);

/* Count messages, or anything that they carry, so that a snapshot shows what was in flight. Call
 * these within the same guard as the change that goes with the message. `peer` is the other
 * backend's name, or a name that senders and receivers agree on, such as "vip". */
void beaver_count_sent(beaver_recorder* recorder, const char* peer, int64_t amount);
void beaver_count_received(beaver_recorder* recorder, const char* peer, int64_t amount);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif
