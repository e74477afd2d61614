package node

import (
	"testing"
	"time"

	"github.com/scout-archive/scout/internal/rpc/leaderpb"
)

func TestALateRootSetsNothingBack(t *testing.T) {
	var rs roots
	future := uint64(time.Now().Add(time.Hour).UnixNano())
	newest := &leaderpb.Root{Term: 2, Number: 1, LastSeq: future}
	for _, r := range []*leaderpb.Root{{Term: 1, Number: 8}, newest, {Term: 1, Number: 9, LastSeq: 1}, nil} {
		rs.observe(r)
	}
	if got := rs.newest.Load().Root; got != newest {
		t.Errorf("the newest root is %v", got)
	}
	if first, second := rs.nextSeq(), rs.nextSeq(); uint64(first) != future+1 || second != first+1 {
		t.Errorf("after %d come %d and %d", future, first, second)
	}
}
