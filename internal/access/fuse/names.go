package fuse

import (
	"maps"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/scout-archive/scout/internal/fs/inode"
	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	// blockedAfter is how long a notification may make no progress in a directory
	// where a request is waiting for a name lock, and stuckAfter anywhere.
	blockedAfter = 2 * time.Millisecond
	stuckAfter   = 500 * time.Millisecond
	// contendedFor is how long such a directory's names then go uncached.
	contendedFor = 30 * time.Second
)

func (k *kernel) addName(at inode.Place, ino format.Ino) {
	if old, ok := k.names[at]; ok && old == ino {
		return
	}
	k.removeName(at)
	k.names[at] = ino
	k.inodes[ino].names.add(at)
}

func (k *kernel) removeName(at inode.Place) {
	if in := k.inodes[k.names[at]]; in != nil {
		in.names.remove(at)
	}
	delete(k.names, at)
}

func (k *kernel) takeNames(in *inodeState) []inode.Place {
	names := in.names.appendTo(nil)
	for _, at := range names {
		if k.inodes[k.names[at]] == in {
			delete(k.names, at)
		}
	}
	in.names = places{}
	return names
}

func (k *kernel) isContended(dir format.Ino) bool {
	until, ok := k.contended[dir]
	return ok && time.Now().Before(until)
}

// unlink runs a request that removes a name.
func (k *kernel) unlink(at inode.Place, remove func() error) error {
	k.mu.Lock()
	k.removing[at.Dir]++
	k.mu.Unlock()
	err := remove()
	k.mu.Lock()
	defer k.mu.Unlock()
	k.doneRemoving(at.Dir)
	if err == nil {
		k.removeName(at)
	}
	return err
}

func (k *kernel) doneRemoving(dir format.Ino) {
	k.removing[dir]--
	if k.removing[dir] == 0 {
		delete(k.removing, dir)
	}
}

// rename runs a request that moves a name. The kernel moves its cached entry,
// timeout and all, so meanwhile the inode is on the books under both names.
func (k *kernel) rename(from, to inode.Place, exchange bool, move func() error) error {
	k.mu.Lock()
	k.removing[from.Dir]++
	k.removing[to.Dir]++
	moved, displaced := k.names[from], k.names[to]
	k.expectAt(moved, to)
	if exchange {
		k.expectAt(displaced, from)
	}
	k.mu.Unlock()

	err := move()

	k.mu.Lock()
	defer k.mu.Unlock()
	k.doneRemoving(from.Dir)
	k.doneRemoving(to.Dir)
	k.renames.Add(1)
	keptMoved, keptDisplaced := k.dropExpected(moved, to), exchange && k.dropExpected(displaced, from)
	if err != nil {
		return err
	}
	k.dirs.rename(from, to, exchange)
	k.removeName(from)
	k.removeName(to)
	if keptMoved {
		k.addName(to, moved)
	}
	if keptDisplaced {
		k.addName(from, displaced)
	}
	return nil
}

func (k *kernel) expectAt(ino format.Ino, at inode.Place) {
	if in := k.inodes[ino]; in != nil {
		in.names.add(at)
	}
}

// dropExpected undoes expectAt. It reports false if a loss has taken the name meanwhile.
func (k *kernel) dropExpected(ino format.Ino, at inode.Place) bool {
	in := k.inodes[ino]
	return in != nil && in.names.remove(at)
}

// loseNames drops cached names. That takes each directory's lock in the kernel,
// which a request that waits for a name lock may hold. Then all names go at once.
func (k *kernel) loseNames(l *node.Loss) {
	var wg sync.WaitGroup
	var gaveUp atomic.Bool
	for dir, names := range k.collectNames(l) {
		wg.Go(func() {
			if !k.dropNames(dir, names) {
				gaveUp.Store(true)
			}
		})
	}
	wg.Wait()
	if gaveUp.Load() {
		k.dropAllNames()
	}
}

// dropAllNames waits for them to time out, where the kernel cannot be told.
func (k *kernel) dropAllNames() {
	if k.conn.IncEpoch() != nil && k.nameTimeout != forever {
		time.Sleep(k.nameTimeout * 11 / 10)
	}
}

func (k *kernel) collectNames(l *node.Loss) map[format.Ino][]string {
	k.mu.Lock()
	defer k.mu.Unlock()
	lost := k.namesLost.at(format.Ino(l.Range.First))
	*lost = max(*lost, l.Epoch)
	byDir := map[format.Ino][]string{}
	for id := range l.Names.IDs(l.Range) {
		in := k.inodes[format.Ino(id)]
		if in == nil || in.names.isEmpty() {
			continue
		}
		// Dropping a name in use breaks getcwd and detaches what is mounted on it.
		inUse := in.access.mode&syscall.S_IFMT == syscall.S_IFDIR || in.file != nil && in.file.handles > 0
		if inUse && !l.Needed.Has(id) {
			l.Names.Remove(id)
			continue
		}
		for _, at := range k.takeNames(in) {
			byDir[at.Dir] = append(byDir[at.Dir], at.Name)
		}
	}
	return byDir
}

// dropNames reports false if it had to give up.
func (k *kernel) dropNames(dir format.Ino, names []string) bool {
	var progress atomic.Int64
	var abandoned atomic.Bool
	done := make(chan struct{})
	go func() {
		defer close(done)
		for i := 0; i < len(names) && !abandoned.Load(); i++ {
			_ = k.conn.EntryNotify(uint64(dir), names[i])
			progress.Add(1)
		}
	}()
	ticker := time.NewTicker(blockedAfter)
	defer ticker.Stop()
	for seen, still := int64(0), time.Duration(0); ; {
		select {
		case <-done:
			return true
		case <-ticker.C:
		}
		if now := progress.Load(); now != seen {
			seen, still = now, 0
		} else {
			still += blockedAfter
			if k.givesUp(dir, still) {
				abandoned.Store(true)
				return false
			}
		}
	}
}

func (k *kernel) givesUp(dir format.Ino, still time.Duration) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.removing[dir] == 0 && still < stuckAfter {
		return false
	}
	now := time.Now()
	maps.DeleteFunc(k.contended, func(_ format.Ino, until time.Time) bool { return now.After(until) })
	k.contended[dir] = now.Add(contendedFor)
	return true
}
