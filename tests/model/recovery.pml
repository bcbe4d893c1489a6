/* The recovery rules, R1 to R10, with f = 1 and N = 2 or 3.
 *
 * A state's content is the set of writes in it, one bit each. The claim is that whatever is
 * activated or sealed holds every write whose flush has returned, or ever will. Each message and
 * its answer is one atomic step that may be put off for ever, which covers crashes of primaries,
 * partitions and unknown outcomes. Any number of nodes may fail, so only safety is checked.
 *
 * -DN=2 or 3; -DANCHORED for that durability; -DBREAK=n to drop rule n, which must be caught. */

#ifndef BREAK
#define BREAK 0
#endif
#define F 1
#define BACKUPS (N - 1)
#define PROPOSERS 2
#define BALLOTS 3
#define WRITES 2
#define RESTARTS 1

#define POSITION(ballot, index) ((ballot) * 4 + (index))
#define INDEX(position) ((position) % 4)
#define INCLUDES(whole, part) (((whole) & (part)) == (part))

/* The record. member[i] is the identity of backup i in the active configuration, or 0. */
byte highest, leader, anchor, sealed_content;
bool sealed = true;
byte member[BACKUPS];

/* The backups. While one is partial, its position is its floor. */
byte identity[BACKUPS] = 1;
byte promised[BACKUPS], position[BACKUPS], content[BACKUPS];
bool partial[BACKUPS], live[BACKUPS];

/* What the clients know, and bounds. */
byte flushed, adopted, written, restarts, started;

/* A restart loses the promise. The host may also put back the disk of any earlier moment. */
active proctype host()
{
    byte i, old_position, old_content;
    select (i : 0 .. BACKUPS - 1);
    atomic { !partial[i] -> old_position = position[i]; old_content = content[i] };
end:
    do
    :: atomic {
        restarts < RESTARTS ->
        restarts++;
        identity[i] = (BREAK == 1 -> identity[i] : identity[i] + 1);
        promised[i] = 0; live[i] = false;
        if
        :: position[i] = old_position; content[i] = old_content; partial[i] = false
        :: skip
        fi
    }
    od
}

#define OBEYS(i) (promised[i] <= ballot || BREAK == 5)

inline pick_backup()
{
    if
    :: i = 0
#if BACKUPS > 1
    :: i = 1
#endif
    fi
}

inline forget_election()
{
    for (i : 0 .. BACKUPS - 1) { voter[i] = 0 };
    i = 0; needed = 0; floor = 0; found = false; was_sealed = false; known_anchor = 0
}

/* R10 */
inline seal()
{
    assert(INCLUDES(own_content, flushed));
    sealed = true; sealed_content = own_content; adopted = own_content; anchor = own_position;
    highest++; leader = 0
}

active [PROPOSERS] proctype proposer()
{
    byte ballot, own_position, own_content, i, needed, floor, known_anchor, flushing;
    byte voter[BACKUPS], installed[BACKUPS];
    bool found, was_sealed, acknowledged;

    /* The proposers are alike, so they may as well start in order. */
end_idle:
    atomic { started == _pid - 1 -> started++ };

end_register: /* R3 */
    atomic {
        highest < BALLOTS ->
        highest++; ballot = highest;
        was_sealed = sealed; known_anchor = anchor;
        own_content = (sealed -> sealed_content : 0);
        own_position = (sealed -> anchor : 0);
        needed = 1 - F;
        for (i : 0 .. BACKUPS - 1) {
            voter[i] = member[i]; installed[i] = 0;
            needed = needed + (member[i] != 0)
        };
        needed = (BREAK == 4 -> 1 : needed); i = 0
    };

end_elect: /* R4, R5 and R6 */
    do
    :: atomic { was_sealed -> forget_election(); break }
    :: atomic {
        !was_sealed -> pick_backup();
        if
        :: voter[i] == identity[i] && promised[i] <= ballot ->
            promised[i] = ballot; voter[i] = 0;
            needed = (needed > 0 -> needed - 1 : 0);
            if
            :: partial[i] && BREAK != 6 -> floor = (position[i] > floor -> position[i] : floor)
            :: (!partial[i] || BREAK == 6) && (!found || position[i] > own_position) ->
                found = true; own_position = position[i]; own_content = content[i]
            :: else
            fi
        :: else
        fi;
        i = 0
    }
    :: atomic { found && needed == 0 && own_position >= floor -> forget_election(); break }
#ifdef ANCHORED
    :: atomic {
        !was_sealed -> pick_backup();
        if
        :: !partial[i] && position[i] >= known_anchor ->
            own_position = position[i]; own_content = content[i]; forget_election(); break
        :: else -> i = 0
        fi
    }
#endif
    od;

end_install: /* R7, or R10 for a proposer that only seals */
    do
    :: atomic {
        pick_backup();
        if
        :: OBEYS(i) && installed[i] == 0 && !(partial[i] && promised[i] == ballot) ->
            promised[i] = ballot; partial[i] = true; live[i] = false; content[i] = 0
        :: OBEYS(i) && installed[i] == 0 ->
            promised[i] = ballot; partial[i] = false; live[i] = true; installed[i] = identity[i];
            position[i] = POSITION(ballot, INDEX(own_position)); content[i] = own_content
        :: else
        fi;
        i = 0
    }
    :: atomic {
        (highest == ballot || BREAK == 7) && (installed[0] || installed[BACKUPS - 1]) ->
        assert(INCLUDES(own_content, flushed));
        for (i : 0 .. BACKUPS - 1) { member[i] = installed[i] };
        own_position = POSITION(ballot, INDEX(own_position));
        leader = _pid; sealed = false; sealed_content = 0; anchor = own_position;
        adopted = own_content; i = 0;
        break
    }
    :: atomic { highest == ballot -> seal(); goto done }
    :: atomic { highest > ballot && leader != _pid -> goto end_register }
    od;

end_serve:
    do
    :: atomic {
        written < WRITES && !flushing ->
        own_content = own_content | 1 << written; written++; own_position++
    }
    :: atomic { /* Sends the log. If a flush has begun, the answer acknowledges it (R8). */
        pick_backup();
        if
        :: OBEYS(i) && installed[i] == identity[i] && live[i] &&
           (position[i] / 4 == ballot || BREAK == 5) ->
            position[i] = own_position; content[i] = own_content; acknowledged = flushing != 0
        :: else
        fi;
        i = 0
    }
    :: atomic { !flushing && !INCLUDES(flushed, own_content) -> flushing = own_content }
    :: atomic {
#ifdef ANCHORED
        (highest == ballot || BREAK == 8) && acknowledged ->
        anchor = (own_position > anchor -> own_position : anchor);
#else
        flushing && (acknowledged || BREAK == 8) ->
#endif
        assert((leader == _pid && !sealed) || INCLUDES(adopted, flushing));
        flushed = flushed | flushing; flushing = 0; acknowledged = false
    }
    :: atomic { /* R9 */
        !flushing && highest < BALLOTS && ((leader == _pid && !sealed) || BREAK == 9) ->
        highest++; ballot = highest;
        for (i : 0 .. BACKUPS - 1) { installed[i] = 0 };
        i = 0;
        goto end_install
    }
    :: atomic { !flushing && ((leader == _pid && !sealed) || BREAK == 10) -> seal(); goto done }
    od;

done:
    skip
}
