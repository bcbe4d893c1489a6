/* The rules of docs/recovery.md, with f = 1 and N = 2 or 3.
 *
 * A state's content is the set of writes in it, one bit each, and serves as its root too. There are
 * two claims. Whatever is activated holds every write whose flush has returned, or ever will, and all
 * that an earlier start served. And a backup that is given a position holds exactly the content that
 * the position names.
 *
 * Each message and its answer is one atomic step that may be put off for ever, which covers crashes
 * of primaries and partitions. An amendment takes three steps, so that its outcome can be unknown.
 * The host keeps a copy of every whole state that there has ever been, and may offer any of them as
 * a disk, which covers old disks and the whole states of nodes that are not members. Any number of
 * nodes may fail, so only safety is checked.
 *
 * The first primary is serving when the model begins, and a second may start at any time. In every
 * state, an auditor also tries each choice that a third could make. With -DTHIRD, the third may
 * really take over.
 *
 * -D sets N, the number of WRITES, how many backups may stop (STOPS), whether one may restart
 * (RESTARTS), and how many of the primaries may amend (AMENDERS). -DANCHORED sets that durability.
 * -DBREAK=NAME drops one of the guards below, which must be caught. */

#define NEW_IDENTITY 1        /* A restarted process is no member. */
#define ALL_PROMISES 2        /* An election needs N-f promises. */
#define KEEP_PROMISE 3        /* A backup takes nothing from a ballot below its promise. */
#define PARTIAL_FLOOR 4       /* A member that is being overwritten still sets a floor. */
#define ACTIVATE_HIGHEST 5    /* Only the highest ballot activates. */
#define FLUSH_ACKNOWLEDGED 6  /* A flush needs f acknowledgements. */
#define ANCHOR_HIGHEST 7      /* Only the highest ballot anchors. */
#define SEAL_LEADER 8         /* A primary seals only while it leads. */
#define AMEND_HELD 9          /* The new configuration holds every completed flush. */
#define AMEND_OLD_QUORUM 10   /* While the outcome is unknown, a flush needs the old configuration, */
#define AMEND_NEW_QUORUM 11   /* and also the new one. */
#define AMEND_HIGHEST 12      /* Only the highest ballot amends. */
#define CEASE 13              /* A backup that has ceased acknowledges nothing. */
#define CEASED_NOT_HOLDER 14  /* A copy to a backup that has ceased does not count for AMEND_HELD. */
#define DEPARTURE_FLOOR 15    /* A departure sets a floor, */
#define DEPARTURE_ANCHOR 16   /* which is at least the anchor. */
#define YIELD_QUORUM 17       /* A yielding seal needs N-f departures. */
#define YIELD_HIGHEST 18      /* It is on the root of the highest of them. */
#define YIELD_ANCHOR 19       /* That departure has reached the anchor. */
#define LIFT_UNREGISTERED 20  /* It is lifted only while nobody has registered since. */
#define FALLBACK_FLUSHED 21   /* A primary's fallback is not below its last completed flush. */
#define FALLBACK_FLOOR 22     /* The fallback of any other seal is not below the highest floor. */
#define COMPARE_ROOTS 23      /* A copy is skipped only where the roots agree. */
#define SOURCE_UNMOVED 24     /* A copy is refused once its source's state has moved on. */
#define OVERTAKEN_COPY 25     /* A copy that writes overtake does not get the earlier position. */

#ifndef BREAK
#define BREAK 0
#endif
#define DROPPED(guard) (BREAK == guard)

#define BACKUPS (N - 1)
#define LAST (BACKUPS - 1)
#define PROPOSERS 2

#define SPAN (WRITES + 1)
#define POSITION(ballot, index) ((ballot) * SPAN + (index))
#define BALLOT(position) ((position) / SPAN)
#define INDEX(position) ((position) % SPAN)
#define POSITIONS POSITION(PROPOSERS + 1, 0)
#define NOTHING 255
#define INCLUDES(whole, part) (((whole) & (part)) == (part))
#define MAX(a, b) ((a) > (b) -> (a) : (b))

/* Each backup has two bits, for its identities before and after a restart, so that a byte is a set
 * of identities. With f = 1, N-f members are all the backups, and f backups are any one. */
#define SLOT(i) (3 << 2 * (i))
#define IDENTITY(i) (1 << 2 * (i) + (i == 0 && restarted && !DROPPED(NEW_IDENTITY)))

/* The record. `highest` is 0 once a seal has raised the ballot past every proposer's. */
byte highest, leader, members, anchor;
bool sealed, yielding;
byte sealed_root, fallback;

/* The backups. While one is partial, its position is its floor. */
byte promised[BACKUPS], position[BACKUPS], content[BACKUPS];
bool partial[BACKUPS], restarted;

/* The departures. One enters the record as its backup ceases, since a delay would only give an
 * election less to go on. */
byte departed, last_position[BACKUPS];

/* The content that each position names. */
byte named[POSITIONS] = NOTHING;

/* Who is known to hold the last completed flush, or else the state that is being activated. Only
 * the ballot that was registered last has a use for this, so the proposers share it. */
byte holders, registered;

/* What the clients know, and bounds. */
byte flushed, adopted, written;
bool begun;

inline pick_backup()
{
    if
    :: i = 0
#if BACKUPS > 1
    :: i = 1
#endif
    fi
}

/* Sets `at` to the position of any whole state that there has ever been, from `least` on. */
inline pick_disk(least)
{
    at = least;
    do
    :: named[at] != NOTHING -> break
    :: at < POSITIONS - 1 -> at++
    :: at == POSITIONS - 1 && named[at] == NOTHING -> at = NOTHING; break
    od
}

#define SET_SEAL(root, least) sealed = true; sealed_root = root; fallback = least

inline lift_seal()
{
    sealed = false; yielding = false; sealed_root = 0; fallback = 0
}

#define HAS_LEFT(i) (departed & members & SLOT(i))
#define LEFT_AT(i) (HAS_LEFT(i) -> last_position[i] : 0)

/* The stops of backups, and one restart. The backups are alike, so it is the first that restarts. */
active proctype host()
{
    byte i, at;
end_idle:
    begun;
end:
    do
    :: atomic { /* A stopping backup ceases, checkpoints and departs. */
        pick_backup();
        if
        :: i < STOPS && !(departed & SLOT(i)) ->
            departed = departed | IDENTITY(i); last_position[i] = position[i]
        :: else
        fi;
        i = 0
    }
    :: atomic { /* A yielding seal. It is safe at any time, even if the primary is alive. */
        !sealed && (INCLUDES(departed, members) || departed & members && DROPPED(YIELD_QUORUM)) ->
        at = MAX(LEFT_AT(0), LEFT_AT(LAST));
        pick_backup();
        if
        :: HAS_LEFT(i) && (last_position[i] == at || DROPPED(YIELD_HIGHEST)) &&
           (last_position[i] >= anchor || DROPPED(YIELD_ANCHOR)) ->
            SET_SEAL(named[last_position[i]], (DROPPED(FALLBACK_FLOOR) -> anchor : MAX(at, anchor)));
            yielding = true
        :: else
        fi;
        i = 0; at = 0
    }
    :: atomic { /* A restart loses the promise, and the host may put back an earlier disk. */
        restarted < RESTARTS ->
        restarted = true; promised[0] = 0;
        if
        :: skip
        :: pick_disk(0);
            if
            :: at != NOTHING -> position[0] = at; content[0] = named[at]; partial[0] = false
            :: else
            fi
        :: /* A disk that is back from a crash may hold part of a later batch. */
            !partial[0] && written > 0 -> content[0] = content[0] | 1 << (written - 1)
        fi;
        at = 0
    }
    od
}

#define OBEYS(i) (promised[i] <= ballot || DROPPED(KEEP_PROMISE))
#define IS_HIGHEST (highest == ballot)
#define LEADS (leader == ballot && (!sealed || yielding))

inline note_holder()
{
    holders = (ballot == registered -> holders | IDENTITY(i) : holders)
}

inline begin_copy()
{
    promised[i] = ballot; partial[i] = true; content[i] = 0
}

inline make_whole(new_position)
{
    promised[i] = ballot; partial[i] = false; position[i] = new_position;
    assert(content[i] == named[position[i]])
}

inline read_record()
{
    if
    :: sealed -> was_sealed = true; known_root = sealed_root; floor = fallback
    :: else -> awaited = members; known_anchor = anchor
    fi
}

#define CAN_PROMISE(i) (awaited & IDENTITY(i) && promised[i] <= ballot)
#define HAS_DEPARTURE(i) (awaited & departed & SLOT(i))

inline count_floor()
{
    awaited = (DROPPED(ALL_PROMISES) -> 0 : awaited & ~SLOT(i));
    floor = MAX(floor, at); at = 0
}

inline count_promise()
{
    at = (partial[i] && DROPPED(PARTIAL_FLOOR) -> 0 : position[i]);
    count_floor()
}

inline count_departure()
{
    at = (DROPPED(DEPARTURE_FLOOR) -> 0 : last_position[i]);
    at = (DROPPED(DEPARTURE_ANCHOR) -> at : MAX(at, known_anchor));
    count_floor()
}

/* Sets `at` to the position of a state that may be chosen, or to NOTHING. */
inline elect()
{
    if
    :: !awaited -> pick_disk(floor)
    :: was_sealed -> pick_disk(0); at = (at != NOTHING && named[at] == known_root -> at : NOTHING)
#ifdef ANCHORED
    :: !was_sealed -> floor = known_anchor; pick_disk(known_anchor)
#endif
    :: else -> at = NOTHING
    fi
}

inline forget_election()
{
    i = 0; at = 0; awaited = 0; floor = 0; known_anchor = 0; known_root = 0; was_sealed = false
}

inline forget_state()
{
    own_position = 0; own_content = 0; configuration = 0; proposed = 0;
    flush_position = 0; acknowledged = 0; durable = 0;
    holders = (ballot == registered -> 0 : holders)
}

inline activate()
{
    assert(INCLUDES(own_content, flushed));
    flushed = own_content; adopted = own_content;
    leader = ballot; members = holders; anchor = own_position; lift_seal();
    configuration = holders; durable = own_position; origin = 0
}

active [PROPOSERS] proctype proposer()
{
    byte ballot, i, at, own_position, own_content;
    /* The election. */
    byte awaited, floor, known_anchor, known_root, origin;
    bool was_sealed;
    /* The configuration, and the amendment whose outcome is not yet known. */
    byte configuration, proposed;
    /* The flush that is under way and who has acknowledged it; then the last completed flush, or
     * the activation. */
    byte flush_position, acknowledged, durable;

end_register:
    atomic {
        if
        :: _pid == 1 ->
            ballot = 1; highest = 1; registered = 1;
            own_position = POSITION(1, 0); named[0] = 0; named[own_position] = 0;
            for (i : 0 .. LAST) { make_whole(own_position); note_holder() };
            i = 0; activate(); begun = true;
            goto end_serve
        :: _pid == 2 && begun -> ballot = 2; highest = 2; registered = 2; holders = 0; read_record()
        fi
    };

end_elect:
    do
    :: atomic {
        awaited -> pick_backup();
        if
        :: CAN_PROMISE(i) -> promised[i] = ballot; count_promise()
        :: HAS_DEPARTURE(i) -> count_departure()
        :: else
        fi;
        i = 0
    }
    :: atomic {
        elect();
        if
        :: at == NOTHING -> at = 0
        :: else ->
            own_content = named[at];
            if
            :: DROPPED(SOURCE_UNMOVED) -> pick_backup(); own_content = content[i]
            :: skip
            fi;
            own_position = POSITION(ballot, INDEX(at)); named[own_position] = own_content;
            origin = (DROPPED(COMPARE_ROOTS) -> at : 0);
            if
            :: /* The command that seals the state of the surviving backups. */
                IS_HIGHEST && !sealed ->
                SET_SEAL(own_content, (DROPPED(FALLBACK_FLOOR) -> anchor : floor)); highest = 0;
                forget_election(); forget_state(); goto done
            :: forget_election(); break
            fi
        fi
    }
    od;

end_install:
    do
    :: atomic { /* A backup that has ceased may still take on a state. */
        pick_backup();
        if
        :: OBEYS(i) && !(holders & SLOT(i)) ->
            if
            :: !partial[i] && (DROPPED(COMPARE_ROOTS) -> position[i] == origin : content[i] == own_content) ->
                make_whole(own_position); note_holder()
            :: partial[i] && promised[i] == ballot ->
                content[i] = own_content; make_whole(own_position); note_holder()
            :: else -> begin_copy()
            fi
        :: else
        fi;
        i = 0
    }
    :: atomic { (IS_HIGHEST || DROPPED(ACTIVATE_HIGHEST)) && holders -> activate(); break }
    od;

end_serve:
    do
    :: atomic {
        written < WRITES && INDEX(own_position) < WRITES ->
        own_content = own_content | 1 << written; written++; own_position++;
        named[own_position] = own_content
    }
    :: atomic {
        pick_backup();
        if
        :: /* The log goes to whoever is whole in this ballot, even a restarted backup that is no member. */
            OBEYS(i) && !partial[i] && content[i] == named[position[i]] &&
            (BALLOT(position[i]) == ballot || DROPPED(KEEP_PROMISE)) &&
            (!(departed & IDENTITY(i)) || DROPPED(CEASE)) ->
            content[i] = own_content; make_whole(own_position); note_holder();
            acknowledged = (flush_position -> acknowledged | IDENTITY(i) : 0)
        :: /* A straggler or a newcomer copies while the writes go on, and gets the log meanwhile. */
            OBEYS(i) && !(holders & IDENTITY(i)) && !(partial[i] && promised[i] == ballot) ->
            begin_copy()
        :: partial[i] && promised[i] == ballot ->
            at = (DROPPED(OVERTAKEN_COPY) -> durable : own_position);
            content[i] = own_content; make_whole(at); at = 0;
            if
            :: !(departed & IDENTITY(i)) || DROPPED(CEASED_NOT_HOLDER) -> note_holder()
            :: else
            fi
        :: else
        fi;
        i = 0
    }
    :: atomic { !flush_position && durable < own_position -> flush_position = own_position }
    :: atomic {
        flush_position &&
#ifdef ANCHORED
        (IS_HIGHEST || DROPPED(ANCHOR_HIGHEST)) &&
#endif
        (acknowledged & configuration || DROPPED(FLUSH_ACKNOWLEDGED) ||
         proposed && DROPPED(AMEND_OLD_QUORUM)) &&
        (acknowledged & proposed || !proposed || DROPPED(AMEND_NEW_QUORUM)) ->
#ifdef ANCHORED
        anchor = MAX(anchor, flush_position);
#endif
        assert(leader == ballot || INCLUDES(adopted, named[flush_position]));
        flushed = flushed | named[flush_position];
        holders = (ballot == registered -> acknowledged : holders);
        durable = flush_position; flush_position = 0; acknowledged = 0
    }
    :: atomic { /* The primary proposes an amendment, */
        !proposed && IS_HIGHEST && ballot <= AMENDERS ->
        if
        :: proposed = IDENTITY(0)
#if BACKUPS > 1
        :: proposed = IDENTITY(1)
        :: proposed = IDENTITY(0) | IDENTITY(1)
#endif
        fi;
        proposed = (proposed & holders || DROPPED(AMEND_HELD) -> proposed : 0)
    }
    :: atomic { /* the matchmaker may carry it out at any later time, which lifts a yielding seal, */
        proposed && LEADS &&
        (IS_HIGHEST || (yielding -> DROPPED(LIFT_UNREGISTERED) : DROPPED(AMEND_HIGHEST))) ->
        members = proposed; lift_seal()
    }
    :: atomic { /* and the primary learns that it was made, or that it no longer can be. */
        proposed && leader == ballot && (members == proposed || !IS_HIGHEST) ->
        configuration = members; proposed = 0
    }
    :: atomic { /* The primary's clean stop. */
        LEADS || DROPPED(SEAL_LEADER) ->
        SET_SEAL(own_content, (DROPPED(FALLBACK_FLUSHED) -> anchor : durable));
        yielding = false; highest = 0;
        forget_state(); goto done
    }
    od;

done:
    skip
}

/* Runs a whole election in one step. That leaves no trace, unless it takes over. */
active proctype auditor()
{
    byte ballot = PROPOSERS + 1, i, at, awaited, floor, known_anchor, known_root;
    bool was_sealed, takes_over;
end:
    do
    :: atomic {
        begun -> read_record();
#ifdef THIRD
        if
        :: registered == 2 -> takes_over = true; highest = ballot
        :: skip
        fi;
#endif
        for (i : 0 .. LAST) {
            if
            :: CAN_PROMISE(i) -> promised[i] = (takes_over -> ballot : promised[i]); count_promise()
            :: HAS_DEPARTURE(i) -> count_departure()
            :: else
            fi
        };
        elect();
        assert(at == NOTHING || INCLUDES(named[at], flushed));
        if
        :: takes_over && at != NOTHING -> /* It activates, and flushes a write of its own. */
            leader = ballot; adopted = named[at]; flushed = adopted | 1 << WRITES
        :: else
        fi;
        forget_election();
        if
        :: takes_over -> break
        :: else
        fi
    }
    od
}
