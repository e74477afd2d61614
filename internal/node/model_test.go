package node_test

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/testkit/testcheck"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lock"
	"github.com/scout-archive/scout/lsm"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

const itemsEach = 700 // more than one fill of the cache

var ids = []uint64{1, 2, 3, 900, lock.RangeSize, lock.RangeSize + 1, 5 * lock.RangeSize}

func key(id uint64, n int) format.Key {
	return format.Key{Zone: format.ZoneObject, ID: id, A: uint64(n)}
}

// A model is consulted and changed under the volume's locks, so it is exact.
type model struct {
	mu    sync.Mutex
	items map[uint64]*[itemsEach][]byte
}

type reader interface {
	Get(format.Key) ([]byte, bool, error)
	Scan(lo, hi format.Key, fn func(format.Key, []byte) (bool, error)) error
}

func (m *model) expected(id uint64, from, to int) [][]byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.items[id][from:to])
}

func (m *model) checkGet(r reader, id uint64, n int) error {
	got, ok, err := r.Get(key(id, n))
	if want := m.expected(id, n, n+1)[0]; err == nil && (ok != (want != nil) || !bytes.Equal(got, want)) {
		return fmt.Errorf("item %v is %q, want %q", key(id, n), got, want)
	}
	return err
}

func (m *model) checkScan(r reader, id uint64, from, to int) error {
	got := make([][]byte, to-from)
	err := r.Scan(key(id, from), key(id, to-1), func(k format.Key, value []byte) (bool, error) {
		got[int(k.A)-from] = bytes.Clone(value)
		return true, nil
	})
	for i, want := range m.expected(id, from, to) {
		if err == nil && !bytes.Equal(got[i], want) {
			return fmt.Errorf("a scan has %q for %v, want %q", got[i], key(id, from+i), want)
		}
	}
	return err
}

func (m *model) set(tx *node.Tx, id uint64, n int, value []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.items[id][n] = value
	if value == nil {
		tx.Delete(key(id, n))
	} else {
		tx.Put(key(id, n), value)
	}
}

func (m *model) use(tx *node.Tx, rng *rand.Rand, id uint64, mode lock.Mode) (err error) {
	from := rng.IntN(itemsEach) / (1 + rng.IntN(2)*50) // half of the time, near the start
	to := min(itemsEach, from+1+rng.IntN([]int{2, 2, 2, 20, 20, itemsEach}[rng.IntN(6)]))
	switch rng.IntN(3) {
	case 0:
		err = m.checkGet(tx, id, from)
	case 1:
		err = m.checkScan(tx, id, from, to)
	}
	for deleting := rng.IntN(3) == 0; err == nil && mode == lock.Write && from < to; from++ {
		if deleting {
			m.set(tx, id, from, nil)
		} else {
			m.set(tx, id, from, fmt.Append(nil, rng.Uint64()))
		}
	}
	return err
}

// operate uses one or two groups, whose locks it asks for in any order.
func (m *model) operate(ctx context.Context, n *node.Node, rng *rand.Rand, favourite uint64) error {
	modes := map[uint64]lock.Mode{favourite: lock.Mode(rng.IntN(2))}
	if rng.IntN(6) == 0 {
		modes[ids[rng.IntN(len(ids))]] = lock.Mode(rng.IntN(2))
	}
	return n.Do(ctx, node.Adding, func(tx *node.Tx) error {
		for id, mode := range modes {
			if err := tx.Lock(key(id, 0), mode); err != nil {
				return err
			}
		}
		for _, id := range slices.Sorted(maps.Keys(modes)) {
			if err := m.use(tx, rng, id, modes[id]); err != nil {
				return err
			}
		}
		return nil
	})
}

func (m *model) work(t *testing.T, c *testvol.Cluster, n *node.Node, seed uint64) {
	rng, favourite := rand.New(rand.NewPCG(seed, 0)), ids[0]
	for step := range testvol.Scale(200) {
		if step%20 == 0 {
			favourite = ids[rng.IntN(len(ids))]
		}
		if seed == 0 && step%50 == 25 {
			c.Elections.Depose()
		}
		err := m.operate(t.Context(), n, rng, favourite)
		if err == nil && rng.IntN(15) == 0 {
			err = n.Commits.Sync(t.Context())
		}
		if err != nil {
			t.Errorf("worker %d, step %d: %v", seed, step, err)
			return
		}
	}
}

func TestItemsAgainstMap(t *testing.T) {
	c, m := testvol.New(t, 64, 4), &model{items: map[uint64]*[itemsEach][]byte{}}
	for _, id := range ids {
		m.items[id] = new([itemsEach][]byte)
	}
	c.Options.SegmentBytes, c.Options.Policy = 8<<10, lsm.Policy{Level0Trigger: 3, BaseBytes: 32 << 10, Ratio: 2}
	var nodes []*node.Node
	for _, c.Options.CacheBytes = range []int64{3 << 10, 60 << 10, 1 << 20} {
		nodes = append(nodes, c.Join().Node)
	}
	var wg sync.WaitGroup
	for seed := range uint64(6) {
		wg.Go(func() { m.work(t, c, nodes[seed%3], seed) })
	}
	wg.Wait()
	c.Stop()

	last := c.Join().Node
	for _, id := range ids {
		must(t, last.ReadCommitted(t.Context(), func(s node.Snapshot) error { return m.checkScan(s, id, 0, itemsEach) }))
	}
	status, err := last.Leader.Status(t.Context())
	must(t, err)
	if status.GetRoot().GetTerm() < 4 || status.GetSegments() > 200 {
		t.Errorf("too little happened: %v", status)
	}
	for _, id := range ids { // The checker would not know these items.
		must(t, last.Do(t.Context(), node.Removing, func(tx *node.Tx) error {
			err := tx.Lock(key(id, 0), lock.Write)
			for n := 0; n < itemsEach && err == nil; n++ {
				m.set(tx, id, n, nil)
			}
			return err
		}))
	}
	c.Stop()
	testcheck.Volume(t, c.Volume())
}
