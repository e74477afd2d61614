package node

import (
	"slices"

	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
)

var (
	indexKey  = lock.Key{Space: wire.SpaceIndex}
	renameKey = lock.Key{Space: wire.SpaceRename}
)

// lockKey returns the key of the lock that guards an item.
func lockKey(k format.Key) lock.Key {
	return lock.Key{Space: wire.SpaceVolume + uint8(k.Zone-format.ZoneVolume), ID: k.ID}
}

func inodeKey(ino format.Ino) lock.Key { return lock.Key{Space: wire.SpaceInode, ID: uint64(ino)} }

func (tx *Tx) holds(w lock.Want) bool {
	return slices.ContainsFunc(tx.held, func(h lock.Want) bool {
		return h.Key == w.Key && (h.Mode == w.Mode || h.Mode == lock.Write && w.Mode == lock.Read)
	})
}

// lock waits for a key only if it is above all that the operation holds. So no two
// operations, on any nodes, can each wait for a key that the other has.
func (tx *Tx) lock(w lock.Want) error {
	if tx.holds(w) {
		return nil
	}
	inOrder := len(tx.held) == 0 || tx.last.Less(w.Key)
	if !tx.Node.Locks.tryAcquire(w) {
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

func (tx *Tx) await(w lock.Want) (lock.Want, error) {
	waits := &tx.Node.Counters().LockWaits
	defer waits.Leave(waits.Enter())
	return tx.Node.Locks.acquire(tx.ctx, w, tx.kind == WritingBack)
}

// restart ends the try. The next begins by taking w and all that this one held, in order.
func (tx *Tx) restart(w lock.Want) error {
	tx.wanted = append(append(tx.wanted[:0], tx.held...), w)
	slices.SortFunc(tx.wanted, func(a, b lock.Want) int {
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
	return tx.lock(lock.Want{Key: lockKey(k), Mode: m})
}

// LockRenames takes the volume's lock on moves between directories.
func (tx *Tx) LockRenames() error { return tx.lock(lock.Want{Key: renameKey, Mode: lock.Write}) }

// LockNames returns once no other node's kernel has a name of the inode cached.
func (tx *Tx) LockNames(ino format.Ino) error {
	return tx.lock(lock.Want{Key: lock.Key{Space: wire.SpaceName, ID: uint64(ino)}, Mode: lock.Write})
}

// MayCacheNames reports whether the kernel may keep a name of the inode until
// a Revocation. If not, it asks for that right without waiting.
func (tx *Tx) MayCacheNames(ino format.Ino) bool {
	w := lock.Want{Key: lock.Key{Space: wire.SpaceName, ID: uint64(ino)}, Mode: lock.Read}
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
