package node

import (
	"slices"

	"github.com/scout-archive/scout/internal/node/sharing"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

var (
	indexKey  = lock.Key{Space: leaderpb.SpaceIndex}
	renameKey = lock.Key{Space: leaderpb.SpaceRename}
)

// lockKey returns the key of the lock that guards an item.
func lockKey(k format.Key) lock.Key {
	return lock.Key{Space: leaderpb.SpaceVolume + uint8(k.Zone-format.ZoneVolume), ID: k.ID}
}

func inodeKey(ino format.Ino) lock.Key { return lock.Key{Space: leaderpb.SpaceInode, ID: uint64(ino)} }

func (tx *Tx) holds(w lock.Request) bool {
	return tx.merging || slices.ContainsFunc(tx.held, func(h lock.Request) bool {
		return h.Key == w.Key && (h.Mode == w.Mode || h.Mode == lock.Write && w.Mode == lock.Read)
	})
}

// lock waits for a key only if it is above all that the operation holds. So no two
// operations, on any nodes, can each wait for a key that the other has.
func (tx *Tx) lock(w lock.Request) error {
	if tx.holds(w) {
		return nil
	}
	inOrder := len(tx.held) == 0 || tx.last.Less(w.Key)
	if !tx.Node.Locks.tryAcquire(w) {
		if w.Key.Space == leaderpb.SpaceInode && tx.holds(lock.Request{Key: w.Key, Mode: lock.Concurrent}) {
			return sharing.ErrUnshared
		}
		if !inOrder {
			return tx.restart(w)
		}
		var err error
		w, err = tx.await(w)
		if err != nil {
			return err
		}
	}
	tx.held = append(tx.held, w)
	if inOrder {
		tx.last = w.Key
	}
	return nil
}

func (tx *Tx) await(w lock.Request) (lock.Request, error) {
	waits := &tx.Node.Counters().LockWaits
	defer waits.Leave(waits.Enter())
	return tx.Node.Locks.acquire(tx.ctx, w, tx.kind == WritingBack)
}

// restart ends the try. The next begins by taking w and all that this one held, in order.
func (tx *Tx) restart(w lock.Request) error {
	tx.wanted = append(append(tx.wanted[:0], tx.held...), w)
	slices.SortFunc(tx.wanted, func(a, b lock.Request) int {
		switch {
		case a.Key == b.Key:
			return int(b.Mode) - int(a.Mode) // Write before Read, which it includes
		case a.Key.Less(b.Key):
			return -1
		}
		return 1
	})
	return errRestart
}

// Lock takes the lock that guards an item, and all others with its zone and id.
func (tx *Tx) Lock(k format.Key, m lock.Mode) error {
	return tx.lock(lock.Request{Key: lockKey(k), Mode: m})
}

func (tx *Tx) lockToRead(k format.Key) error {
	if tx.shares(k) {
		return nil
	}
	return tx.Lock(k, lock.Read)
}

// LockRenames takes the volume's lock on moves between directories.
func (tx *Tx) LockRenames() error { return tx.lock(lock.Request{Key: renameKey, Mode: lock.Write}) }

// LockNames returns once no other node's kernel has a name of the inode cached.
func (tx *Tx) LockNames(ino format.Ino) error {
	return tx.lock(lock.Request{Key: lock.Key{Space: leaderpb.SpaceName, ID: uint64(ino)}, Mode: lock.Write})
}

// MayCacheNames reports whether the kernel may keep a name of the inode until
// a Revocation. If not, it asks for that right without waiting.
func (tx *Tx) MayCacheNames(ino format.Ino) bool {
	w := lock.Request{Key: lock.Key{Space: leaderpb.SpaceName, ID: uint64(ino)}, Mode: lock.Read}
	if tx.Node.Revoker.notify == nil {
		return false
	}
	if tx.holds(w) {
		return true
	}
	if !tx.Node.Locks.tryAcquire(w) {
		tx.Node.Locks.prefetch(w)
		return false
	}
	tx.held = append(tx.held, w)
	return true
}

// Epoch returns a number below the epoch of any later Revocation of the locks now held.
func (tx *Tx) Epoch() Epoch { return Epoch(tx.Node.Revoker.epoch.Load()) }
