package lock_test

import (
	"fmt"

	"github.com/scout-archive/scout/lock"
)

// One node is granted a whole range, and gives it up when another wants a key in it.
func Example() {
	c := &cluster{caches: map[lock.Owner]*lock.Cache{}}
	c.table = lock.NewTable(c)
	c.table.Resume()
	for _, owner := range []lock.Owner{1, 2} {
		c.caches[owner] = lock.NewCache(node{c, owner}, 100)
	}

	write := func(owner lock.Owner, id uint64) {
		cache := c.caches[owner]
		request := lock.Request{Key: lock.Key{ID: id}, Mode: lock.Write}
		cache.Acquire(&lock.Waiter{Request: request, Admit: func() {
			fmt.Printf("node %d writes key %d\n", owner, id)
		}})
		c.deliver()
		cache.Done(request)
	}
	write(1, 7)
	write(1, 8) // It came with key 7, so this sends no message.
	write(2, 7)

	// Output:
	// node 1 asks for key 7
	// node 1 writes key 7
	// node 1 writes key 8
	// node 2 asks for key 7
	// node 1 writes back and releases
	// node 2 writes key 7
}

// A cluster is the table's environment. One queue of messages stands for the network.
type cluster struct {
	table  *lock.Table
	caches map[lock.Owner]*lock.Cache
	queue  []func()
}

func (c *cluster) send(message func()) { c.queue = append(c.queue, message) }

func (c *cluster) deliver() {
	for len(c.queue) > 0 {
		message := c.queue[0]
		c.queue = c.queue[1:]
		message()
	}
}

func (c *cluster) Grant(to lock.Owner, asked lock.Request, added lock.RangeRights) {
	c.send(func() { c.caches[to].Granted(asked, added) })
}

func (c *cluster) Revoke(from lock.Owner, request lock.Request) {
	c.send(func() { c.caches[from].Revoke(request) })
}

// A node is the environment of one cache.
type node struct {
	cluster *cluster
	owner   lock.Owner
}

func (n node) Request(request lock.Request) {
	fmt.Printf("node %d asks for key %d\n", n.owner, request.Key.ID)
	n.cluster.send(func() { n.cluster.table.Request(n.owner, request) })
}

func (n node) BeginRevocation(revocation *lock.Revocation) {
	n.cluster.send(func() {
		// With no urgent users, the first call of Drain succeeds.
		if cache := n.cluster.caches[n.owner]; cache.Drain(revocation) {
			fmt.Printf("node %d writes back and releases\n", n.owner)
			cache.Finish(revocation)
		}
	})
}

func (n node) Release(rights lock.RangeRights) {
	n.cluster.send(func() { n.cluster.table.Release(n.owner, rights) })
}
