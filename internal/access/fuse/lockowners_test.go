package fuse

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestALateReleaseNeverUnlocksTheNextFileWithItsOwnerID(t *testing.T) {
	for _, lag := range []time.Duration{releaseLag / 2, 2 * releaseLag} {
		synctest.Test(t, func(t *testing.T) {
			var table lockOwners
			var closed, next handleOwners
			var granted, unlocked atomic.Bool
			owner := fileOwner{ino: 7, lockOwner: lockOwner{id: 1}}
			table.add(&closed, owner)
			table.flush(&closed, fileOwner{ino: 7, lockOwner: lockOwner{id: 2}})
			go func() {
				table.add(&next, owner)
				granted.Store(true)
			}()
			time.Sleep(lag)
			table.release(&closed, func(fileOwner) {
				time.Sleep(3 * releaseLag)
				if granted.Load() {
					t.Errorf("after %v, the release unlocks the next file's lock", lag)
				}
				unlocked.Store(true)
			})
			synctest.Wait()
			if !granted.Load() || unlocked.Load() != (lag < releaseLag) {
				t.Errorf("after %v: granted %v, and the closed file unlocked %v", lag, granted.Load(), unlocked.Load())
			}
			ended := 0
			table.release(&next, func(fileOwner) { ended++ })
			if ended != 1 || len(table.handles) != 0 {
				t.Errorf("the next file's release ends %d owners, and leaves %d", ended, len(table.handles))
			}
		})
	}
}
