package main

import (
	"math"

	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/rpc/peerpb"
)

// A frame is the status, and what has happened since the reading before.
type frame struct {
	Time moment `json:"time"`
	status
	// Rates lacks the nodes that did not answer both times.
	Rates       []rates `json:"rates"`
	Waits       []wait  `json:"waits"`
	LockWaiters int     `json:"waiting_locks"`
	RoomWaiters int     `json:"waiting_writers"`

	first bool
	// memory is the tiers of all nodes together.
	memory memoryTier
	// unlisted says why Waits is not complete.
	unlisted string
}

type rates struct {
	Node       uint64  `json:"node"`
	Operations float64 `json:"operations_per_second"`
	Commits    float64 `json:"commits_per_second"`
	Read       float64 `json:"read_bytes_per_second"`
	Written    float64 `json:"written_bytes_per_second"`
	Archived   float64 `json:"archived_bytes_per_second"`
	Released   float64 `json:"released_bytes_per_second"`
	Staged     float64 `json:"staged_bytes_per_second"`
}

func newRates(node uint64, before, after *peerpb.Counts) rates {
	span := (after.Uptime.AsDuration() - before.Uptime.AsDuration()).Seconds()
	rate := func(before, after uint64) float64 { return math.Round(float64(after-before)/span*10) / 10 }
	return rates{
		Node: node, Operations: rate(before.Operations, after.Operations), Commits: rate(before.Commits, after.Commits),
		Read: rate(before.ReadBytes, after.ReadBytes), Written: rate(before.WrittenBytes, after.WrittenBytes),
		Archived: rate(before.ArchivedBytes, after.ArchivedBytes), Released: rate(before.ReleasedBytes, after.ReleasedBytes),
		Staged: rate(before.StagedBytes, after.StagedBytes),
	}
}

type wait struct {
	Kind string `json:"kind"`
	Mode string `json:"mode,omitempty"`
	jsonPath
	Ino       uint64   `json:"ino,omitempty"`
	Node      uint64   `json:"node"`
	PID       uint32   `json:"pid,omitempty"`
	Holders   []uint64 `json:"holders"`
	HolderPID uint32   `json:"holder_pid,omitempty"`
	Seconds   seconds  `json:"seconds"`
}

func newWait(in *controlpb.Wait) wait {
	return wait{
		Kind: in.Kind, Mode: in.Mode, jsonPath: newJSONPath(in.Path), Ino: in.Ino, Node: in.Node, PID: in.Pid,
		Holders: append([]uint64{}, in.Holders...), HolderPID: in.HolderPid, Seconds: newSeconds(in.Waited.AsDuration()),
	}
}

// newFrame has no rates if last is nil.
func newFrame(last, r *reading) *frame {
	f := &frame{
		Time: moment(r.at), status: newStatus(r.cluster, r.archive, r.at), Rates: []rates{}, Waits: []wait{},
		LockWaiters: int(r.activity.LockWaits), first: last == nil, unlisted: r.activity.Error,
	}
	for _, n := range r.cluster.Nodes {
		after := r.activity.Counts[n.Id]
		f.RoomWaiters += int(after.GetRoomWaiters())
		f.memory.Size += after.GetMemory().GetSize()
		f.memory.Limit += after.GetMemory().GetLimit()
		if last == nil {
			continue
		}
		if before, counted := last.activity.Counts[n.Id]; counted && after.GetUptime().AsDuration() > before.Uptime.AsDuration() {
			f.Rates = append(f.Rates, newRates(n.Id, before, after))
		}
	}
	for _, w := range r.activity.Waits {
		f.Waits = append(f.Waits, newWait(w))
	}
	return f
}
