package stagequeue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

// maxLists is how many lists a user may have, since an agent watches the reader of each.
const maxLists = 64

// ErrNoList means that a list has been read to its end, or dropped.
var ErrNoList = errors.New("the list is no longer stored")

func loadList(o inode.Op, id uint64, m lock.Mode) (format.StageList, error) {
	key := format.ListKey(id)
	if err := o.Lock(key, m); err != nil {
		return format.StageList{}, err
	}
	value, ok, err := o.Get(key)
	if err != nil || !ok {
		return format.StageList{}, cmp.Or(err, ErrNoList)
	}
	return format.ParseStageList(key, value)
}

func readLists(r inode.Reader) (lists []format.StageList, err error) {
	err = r.Scan(format.ListKey(0), format.ListKey(0).EndOfType(), func(k format.Key, value []byte) (bool, error) {
		l, err := format.ParseStageList(k, value)
		lists = append(lists, l)
		return true, err
	})
	return lists, err
}

// Lists returns all the lists.
func (s *Queue) Lists(ctx context.Context) (lists []format.StageList, err error) {
	err = s.store.Do(ctx, node.Reading, func(o inode.Op) error {
		lists, err = readLists(o.Tx)
		return err
	})
	return lists, err
}

// Extend adds files to the end of a list. If there is none with its ID, it starts one like it.
func (s *Queue) Extend(ctx context.Context, like format.StageList, inos []format.Ino) error {
	for page := range slices.Chunk(inos, format.MaxListPage) {
		err := s.store.Do(ctx, node.Adding, func(o inode.Op) error {
			l, err := loadList(o, like.ID, lock.Write)
			if errors.Is(err, ErrNoList) {
				l, err = like, checkRoomForList(o, like.UID)
			}
			if err != nil {
				return err
			}
			if l.UID != like.UID {
				return syscall.EPERM
			}
			l.Count, l.Moved = l.Count+uint64(len(page)), time.Now()
			o.Put(format.ListPageKey(l.ID, l.Count), format.EncodeListPage(page))
			o.Put(format.ListKey(l.ID), l.Encode())
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func checkRoomForList(o inode.Op, uid uint32) error {
	lists, err := readLists(o.Tx)
	if len(slices.DeleteFunc(lists, func(l format.StageList) bool { return l.UID != uid })) >= maxLists {
		return fmt.Errorf("user %d has %d lists being staged ahead, which is the limit; drop some with scoutctl cancel", uid, maxLists)
	}
	return err
}

// Unread returns a list, and up to limit of its files from Next on.
func (s *Queue) Unread(ctx context.Context, id uint64, limit int) (l format.StageList, inos []format.Ino, err error) {
	err = s.store.Do(ctx, node.Reading, func(o inode.Op) error {
		l, err = loadList(o, id, lock.Read)
		if err != nil || l.Next == l.Count {
			return err
		}
		inos = nil
		return o.Scan(format.ListPageKey(id, l.Next+1), format.ListPageKey(id, l.Count), func(k format.Key, value []byte) (bool, error) {
			page, err := format.ParseListPage(k, value)
			inos = append(inos, page[uint64(len(page))-min(uint64(len(page)), k.B-l.Next):]...)
			return len(inos) < limit, err
		})
	})
	return l, inos[:min(len(inos), limit)], err
}

// Advance notes that the reader of a list has come to a place, and perhaps the
// cause of a failure. It forgets what lies behind, and so at the end the list.
func (s *Queue) Advance(ctx context.Context, id, next uint64, cause string) error {
	err := s.store.Do(ctx, node.Removing, func(o inode.Op) error {
		l, err := loadList(o, id, lock.Write)
		if err != nil {
			return err
		}
		l.Cause = cmp.Or(inode.ClipMessage(cause), l.Cause)
		if next > l.Next {
			l.Next, l.Moved = min(next, l.Count), time.Now()
		}
		left := stagesPerStep
		err = o.Scan(format.ListPageKey(id, 0), format.ListPageKey(id, l.Next), func(k format.Key, _ []byte) (bool, error) {
			o.Delete(k)
			left--
			return left > 0, nil
		})
		if left > 0 && l.Next == l.Count {
			o.Delete(format.ListKey(id))
			return err
		}
		o.Put(format.ListKey(id), l.Encode())
		if left == 0 {
			return cmp.Or(err, inode.ErrAgain)
		}
		return err
	})
	if errors.Is(err, ErrNoList) {
		return nil
	}
	return err
}

// DropList forgets a list.
func (s *Queue) DropList(ctx context.Context, id uint64) error {
	return s.Advance(ctx, id, math.MaxUint64, "")
}

// Runs returns the number that each schedule's last run left, by the schedule's hash.
func (s *Queue) Runs(ctx context.Context) (runs map[uint64]uint64, err error) {
	err = s.store.Do(ctx, node.Reading, func(o inode.Op) error {
		runs = map[uint64]uint64{}
		return o.Scan(format.ScheduleKey(0), format.ScheduleKey(0).EndOfType(), func(k format.Key, value []byte) (_ bool, err error) {
			runs[k.A], err = format.ParseNumber(value)
			return true, err
		})
	})
	return runs, err
}

// SetRun stores a schedule's number for Runs; 0 forgets it.
func (s *Queue) SetRun(ctx context.Context, schedule, run uint64) error {
	key := format.ScheduleKey(schedule)
	return s.store.Do(ctx, node.Removing, func(o inode.Op) error {
		if err := o.Lock(key, lock.Write); err != nil {
			return err
		}
		if run == 0 {
			o.Delete(key)
		} else {
			o.Put(key, format.EncodeNumber(run))
		}
		return nil
	})
}
