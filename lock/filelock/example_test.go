package filelock_test

import (
	"fmt"

	"github.com/scout-archive/scout/lock/filelock"
)

// Two processes on different nodes each lock a range of one file, and then want the other's.
func Example() {
	var table filelock.Table
	a, b := filelock.Owner{Node: 1, ID: 100}, filelock.Owner{Node: 2, ID: 200}
	exclusive := func(owner filelock.Owner, start, end uint64) filelock.Lock {
		return filelock.Lock{Ino: 42, Owner: owner, Type: filelock.Exclusive, Start: start, End: end}
	}
	table.Set(exclusive(a, 0, 99))
	table.Set(exclusive(b, 100, 199))

	request := exclusive(a, 150, 159)
	if blocker, found := table.Conflict(request); found {
		fmt.Printf("node %d holds bytes %d to %d\n", blocker.Owner.Node, blocker.Start, blocker.End)
	}
	done, deadlock := table.Wait(request)
	fmt.Println("a waits; deadlock:", deadlock)
	_, deadlock = table.Wait(exclusive(b, 0, 9))
	fmt.Println("b would wait; deadlock:", deadlock)

	// After each change, the caller tries the waiting requests again.
	table.DropNode(b.Node)
	fmt.Println("a gets the lock:", table.Set(request))
	done()

	// Output:
	// node 2 holds bytes 100 to 199
	// a waits; deadlock: false
	// b would wait; deadlock: true
	// a gets the lock: true
}
