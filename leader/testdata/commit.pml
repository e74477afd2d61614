/*
 * A model of the claims, the commit blocks and the log, for spin. model_test.go runs it.
 *
 * Two or three leaders run at once, each of which may pause anywhere. The first already leads.
 * A write is visible once it has ended, and torn while it is under way. It is durable only after
 * a flush by its own host. The power may fail at any moment, and each unflushed block is then
 * old, new or torn. Whatever has been acknowledged must be found afterwards.
 *
 * A block stands for both its copies. A set of transactions is a byte, with a bit for each.
 * The third leader runs only if THIRD is 1, which takes 1.5 GiB.
 * MISTAKE, if not 0, breaks one rule, and the search must then find a loss.
 */
#define CLAIMS_READ_BEFORE_WRITING 1
#define RECORD_NOT_FLUSHED         2
#define FOLD_NOT_FLUSHED           3
#define LOG_REUSED_BEFORE_COMMIT   4
#define LOG_READ_BEFORE_CLAIM      5
#define ONE_PLACE_ONLY             6

#define LEADERS 3
/* Each leader has two places for commit blocks, and a log of two records. Leader n has term n + 1. */
#define PLACE(leader, i)  (4 * (leader) + (i))
#define RECORD(leader, i) (4 * (leader) + 2 + (i))
#define BLOCKS 12

/* A commit block has all transactions so far, in segments. A record has those that it adds. Term 0 is torn or empty. */
typedef Block { byte term; byte number; byte items }

Block visible[BLOCKS];
Block durable[BLOCKS];
bit unflushed[BLOCKS];
byte folded[LEADERS]; /* written to segments by each leader */
byte foldedDurably;
bit claimed[LEADERS];
bit stopped[LEADERS];
bit powerFailed;
byte acknowledged;
byte nextTransaction = 1;

inline assign(block, newTerm, newNumber, newItems) { block.term = newTerm; block.number = newNumber; block.items = newItems }

inline write(at, t, n, i) {
	atomic { assign(visible[at], 0, 0, 0); unflushed[at] = 1 }
	atomic { assign(visible[at], t, n, i) }
}

inline flush() {
	atomic {
		for (k : PLACE(me, 0) .. RECORD(me, 1)) {
			assign(durable[k], visible[k].term, visible[k].number, visible[k].items);
			unflushed[k] = 0
		}
		foldedDurably = foldedDurably | folded[me];
		k = 0
	}
}

#define DEPOSED (me < 1 && claimed[1] || me < 2 && claimed[2])

inline verify() {
	if
	:: DEPOSED -> goto stop
	:: else
	fi
}

inline flushAndVerify() {
	if
	:: MISTAKE == CLAIMS_READ_BEFORE_WRITING -> flush()
	:: else ->
		if
		:: flush(); verify()
		:: verify(); flush()
		fi
	fi
}

inline readPlaces(leader) {
	atomic {
		for (k : PLACE(leader, 0) .. PLACE(leader, 1)) {
			if
			:: visible[k].term > term || visible[k].term == term && visible[k].number > number ->
				term = visible[k].term; number = visible[k].number; items = visible[k].items
			:: else
			fi
		}
		k = 0
	}
}

/* Once a record is missing, a later one is a gap. */
inline readRecord(i) {
	atomic {
		k = RECORD(term - 1, i);
		if
		:: visible[k].term == term && visible[k].number == number + 1 && !ended ->
			number++; items = items | visible[k].items
		:: else ->
			gap = gap || visible[k].term == term && visible[k].number > number + 1;
			ended = 1
		fi;
		k = 0
	}
}

inline writeCommitBlock() {
	folded[me] = folded[me] | items;
	if
	:: MISTAKE != FOLD_NOT_FLUSHED -> flush()
	:: else
	fi;
	write(PLACE(me, place), me + 1, number, items);
	flushAndVerify();
	atomic { place = (MISTAKE == ONE_PLACE_ONLY -> place : 1 - place); position = 0 }
}

/* The log of a leader that has stopped becomes free space. */
inline reuseLog() {
	if
	:: atomic {
		stopped[term - 1] ->
		for (k : RECORD(term - 1, 0) .. RECORD(term - 1, 1)) {
			assign(visible[k], 0, 0, 0);
			assign(durable[k], 0, 0, 0)
		}
		k = 0
	}
	:: skip
	fi
}

proctype Leader(byte me; byte commits) provided (!powerFailed) {
	byte term, number, items, added, place, position, k;
	bit ended, gap;

	if
	:: me == 0 -> atomic { number = 1; place = 1 }
	:: else ->
		if
		:: MISTAKE != LOG_READ_BEFORE_CLAIM -> claimed[me] = 1; verify()
		:: else
		fi;
		readPlaces(0); readPlaces(1); readPlaces(2);
		if
		:: term == 0 || term > me -> assert(DEPOSED || MISTAKE != 0); goto stop
		:: else
		fi;
		write(PLACE(me, 0), term, number, items);
		flushAndVerify();
		readRecord(0); readRecord(1);
		if
		:: gap -> assert(DEPOSED || MISTAKE != 0); goto stop
		:: else
		fi;
		if
		:: MISTAKE == LOG_READ_BEFORE_CLAIM -> claimed[me] = 1
		:: MISTAKE == LOG_REUSED_BEFORE_COMMIT -> reuseLog()
		:: else
		fi;
		atomic { number++; place = 1; ended = 0 }
		writeCommitBlock();
		/* Members now build on all that was adopted. */
		acknowledged = acknowledged | items;
		reuseLog();
		term = 0
	fi;

	do
	:: commits > 0 ->
		atomic { commits--; number++; added = nextTransaction; nextTransaction = nextTransaction * 2; items = items | added }
		if
		:: MISTAKE == CLAIMS_READ_BEFORE_WRITING -> verify()
		:: else
		fi;
		if
		:: position < 2 ->
			write(RECORD(me, position), me + 1, number, added);
			if
			:: MISTAKE == RECORD_NOT_FLUSHED -> verify()
			:: else -> flushAndVerify()
			fi;
			position++
		:: writeCommitBlock()
		fi;
		atomic { acknowledged = acknowledged | items; added = 0 }
	:: else -> break
	od;
stop:
	atomic { stopped[me] = 1; term = 0; number = 0; items = 0; added = 0; place = 0; position = 0; ended = 0; gap = 0 }
}

proctype PowerCut() {
	byte term, number, items, k, b;
	bit ended, gap;

	atomic {
		for (b : 0 .. BLOCKS - 1) {
			if
			:: unflushed[b] -> assign(visible[b], durable[b].term, durable[b].number, durable[b].items)
			:: unflushed[b] -> assign(visible[b], 0, 0, 0)
			:: skip
			fi
		}
		readPlaces(0); readPlaces(1); readPlaces(2);
		assert(term != 0);
		assert((items & ~foldedDurably) == 0);
		readRecord(0); readRecord(1);
		assert(!gap);
		assert((acknowledged & ~items) == 0);
		powerFailed = 1
	}
}

init {
	atomic {
		assign(visible[0], 1, 1, 0);
		assign(durable[0], 1, 1, 0);
#if THIRD
		run Leader(0, 3);
		run Leader(1, 1);
		run Leader(2, 0);
#else
		run Leader(0, 4);
		run Leader(1, 2);
#endif
		run PowerCut()
	}
}
