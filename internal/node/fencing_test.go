package node_test

import (
	"testing"

	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/testkit/testvol"
	"github.com/scout-archive/scout/internal/volume/format"
)

func TestARestartedHostFencesOnlyItsOwnNodes(t *testing.T) {
	t.Parallel()
	c := testvol.New(t, 8, 4)
	join := func(host, machine, boot string) *testvol.Node {
		c.Options.Process = process.ID{Host: host, Machine: machine, Boot: boot, PID: 1, Start: 1}
		return c.Join()
	}
	own, clone, namesake := join("a", "m", "first"), join("b", "m", "other"), join("a", "n", "other")
	for _, n := range []*testvol.Node{own, clone, namesake} {
		n.Crash()
	}
	restarted := join("a", "m", "second")
	statuses := map[format.MemberID]format.MemberStatus{}
	testvol.Await(t, "the host's earlier node to be written off", func() bool {
		status, err := restarted.Node.Leader.Status(t.Context())
		if err != nil {
			t.Fatal(err)
		}
		clear(statuses)
		for _, m := range status.GetMembers() {
			record, err := format.ParseMember(m.GetRecord())
			if err != nil {
				t.Fatal(err)
			}
			statuses[format.MemberID(m.GetId())] = record.Status
		}
		_, listed := statuses[own.Node.ID()]
		return !listed && statuses[clone.Node.ID()] == format.Lost && statuses[namesake.Node.ID()] == format.Lost
	})
}
