// Package stagequeue stores the requests to stage files before they are read, so that they outlive the agent and the caller.
package stagequeue

import (
	"context"
	"errors"
	"hash/crc32"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/catalog/copies"
	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// Queue is the stored requests to stage files before they are read: a queue
// for each user, in the order of objects; lists that jobs will read; and the
// last run of each schedule.
type Queue struct{ store *inode.Store }

// New returns the requests that the volume's agents share.
func New(store *inode.Store) *Queue { return &Queue{store} }

// stagesPerStep bounds the items that one operation writes.
const stagesPerStep = 256

// Locate returns a request for a file with its Ino, Bytes and Affinity. All that
// is staged from one pack, or for one large file, has the same affinity, so that
// one agent gets it and can read ahead.
func (s *Queue) Locate(ctx context.Context, ino format.Ino) (at format.Stage, err error) {
	at.Ino = ino
	err = s.store.Do(ctx, node.Reading, func(o inode.Op) error {
		in, err := o.LoadFile(ino, lock.Read)
		if err != nil || in.OfflineBlocks == 0 {
			return err
		}
		at.Bytes = min(in.Size, in.OfflineBlocks*blockdev.BlockSize)
		firsts, err := copies.FirstParts(o.Tx, in.Source())
		if len(firsts) > 0 {
			at.Affinity = crc32.ChecksumIEEE(firsts[0].Object[:])
		}
		return err
	})
	return at, err
}

// Enqueue stores a user's requests for those of some files that are offline.
func (s *Queue) Enqueue(ctx context.Context, uid uint32, inos []format.Ino) error {
	var stages []format.Stage
	for _, ino := range slices.Compact(slices.Sorted(slices.Values(inos))) {
		stage, err := s.Locate(ctx, ino)
		if err != nil && !errors.Is(err, syscall.ESTALE) {
			return err
		}
		stage.UID, stage.Since = uid, time.Now()
		if stage.Bytes > 0 {
			stages = append(stages, stage)
		}
	}
	return s.edit(ctx, node.Adding, stages, func(o inode.Op, stage *format.Stage, _ bool) { o.Put(stage.Key(), stage.Encode()) })
}

// Retry stores requests that have failed, unless they have been dropped meanwhile.
func (s *Queue) Retry(ctx context.Context, stages []format.Stage) error {
	return s.edit(ctx, node.Removing, stages, func(o inode.Op, stage *format.Stage, queued bool) {
		stage.Cause = inode.ClipMessage(stage.Cause)
		if queued {
			o.Put(stage.Key(), stage.Encode())
		}
	})
}

// Drop removes requests.
func (s *Queue) Drop(ctx context.Context, stages []format.Stage) error {
	return s.edit(ctx, node.Removing, stages, func(o inode.Op, stage *format.Stage, queued bool) {
		if queued {
			o.Delete(stage.Key())
		}
	})
}

func (s *Queue) edit(ctx context.Context, kind node.Kind, stages []format.Stage, change func(o inode.Op, stage *format.Stage, queued bool)) error {
	for step := range slices.Chunk(stages, stagesPerStep) {
		err := s.store.Do(ctx, kind, func(o inode.Op) error {
			if err := o.Lock(format.ItemStages.Key(), lock.Write); err != nil {
				return err
			}
			for i := range step {
				_, queued, err := o.Get(step[i].Key())
				if err != nil {
					return err
				}
				change(o, &step[i], queued)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Queued reports whether all of some requests are still stored.
func (s *Queue) Queued(ctx context.Context, stages []format.Stage) (all bool, err error) {
	err = s.store.Do(ctx, node.Reading, func(o inode.Op) (err error) {
		all = true
		for i := 0; i < len(stages) && all && err == nil; i++ {
			_, all, err = o.Get(stages[i].Key())
		}
		return err
	})
	return all, err
}

// Users returns who has requests stored, in order.
func (s *Queue) Users(ctx context.Context) (uids []uint32, err error) {
	err = s.store.Do(ctx, node.Reading, func(o inode.Op) error {
		uids = nil
		for next := uint64(0); next <= math.MaxUint32; next++ {
			first, _ := format.StagesOf(uint32(next))
			next = math.MaxUint32
			err := o.Scan(first, first.EndOfType(), func(k format.Key, _ []byte) (bool, error) {
				next = k.A >> 32
				uids = append(uids, uint32(next))
				return false, nil
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return uids, err
}

// After returns up to limit of a user's requests that follow one, which need not be stored.
func (s *Queue) After(ctx context.Context, after format.Stage, limit int) (stages []format.Stage, err error) {
	_, last := format.StagesOf(after.UID)
	err = s.store.Do(ctx, node.Reading, func(o inode.Op) error {
		stages = nil
		return o.Scan(after.Key().Next(), last, func(k format.Key, value []byte) (bool, error) {
			stage, err := format.ParseStage(k, value)
			stages = append(stages, stage)
			return len(stages) < limit, err
		})
	})
	return stages, err
}

// maxStagesCounted bounds the time that Measure takes.
const maxStagesCounted = 100_000

// A Summary sums up the stored requests of all users, but for those that have been given up.
type Summary struct {
	// Failing is the files that an agent has tried in vain.
	Files, Bytes, Failing uint64
	Oldest                time.Time
	// Capped means that there are more than these.
	Capped bool
}

// Measure reads the last commit, and so waits for no lock.
func (s *Queue) Measure(ctx context.Context) (q Summary, err error) {
	first, _ := format.StagesOf(0)
	err = s.store.Node.ReadCommitted(ctx, func(snap node.Snapshot) error {
		q = Summary{}
		return snap.Scan(first, first.EndOfType(), func(k format.Key, value []byte) (bool, error) {
			q.Capped = q.Files == maxStagesCounted
			if q.Capped {
				return false, nil
			}
			stage, err := format.ParseStage(k, value)
			q.add(&stage)
			return true, err
		})
	})
	return q, err
}

func (q *Summary) add(stage *format.Stage) {
	if stage.Failed() {
		return
	}
	q.Files, q.Bytes = q.Files+1, q.Bytes+stage.Bytes
	if stage.Tries > 0 {
		q.Failing++
	}
	if q.Oldest.IsZero() || stage.Since.Before(q.Oldest) {
		q.Oldest = stage.Since
	}
}
