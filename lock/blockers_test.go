package lock

import (
	"slices"
	"testing"
)

func TestBlockersAreTheHoldersInTheWay(t *testing.T) {
	table := NewTable(new(grantLog))
	table.Resume()
	read, write := Request{Key{1, 7}, Read}, Request{Key{1, 7}, Write}
	table.Request(2, read)
	table.Request(1, read)
	table.Request(1, write)
	table.Request(3, read) // conflicts with no holder, but must wait its turn
	table.Request(4, write)
	for _, c := range []struct {
		queuedRequest
		want []Owner
	}{
		{queuedRequest{1, write}, []Owner{2}},
		{queuedRequest{3, read}, []Owner{2}},
		{queuedRequest{4, write}, []Owner{1, 2}},
		{queuedRequest{2, read}, nil},
		{queuedRequest{2, Request{Key{2, 7}, Read}}, nil},
	} {
		if got := table.Blockers(c.owner, c.Request); !slices.Equal(got, c.want) {
			t.Errorf("%v is held up by %v, want %v", c.queuedRequest, got, c.want)
		}
	}
}
