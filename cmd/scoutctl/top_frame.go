package main

import (
	"math"

	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/sys/metrics"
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
	memory metrics.Memory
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

func newRates(node uint64, before, after *metrics.Snapshot) rates {
	span := (after.Uptime - before.Uptime).Seconds()
	rate := func(before, after uint64) float64 { return math.Round(float64(after-before)/span*10) / 10 }
	return rates{
		Node: node, Operations: rate(before.Operations(), after.Operations()), Commits: rate(before.Commits.Count, after.Commits.Count),
		Read: rate(before.BytesRead, after.BytesRead), Written: rate(before.BytesWritten, after.BytesWritten),
		Archived: rate(before.Archived.Bytes, after.Archived.Bytes), Released: rate(before.Released.Bytes, after.Released.Bytes),
		Staged: rate(before.Staged.Bytes, after.Staged.Bytes),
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

func newWait(in admin.Wait) wait {
	w := wait{
		Kind: in.Lock, Mode: in.Mode, jsonPath: newJSONPath(in.Path), Ino: uint64(in.Ino), Node: uint64(in.Node), PID: in.PID,
		Holders: []uint64{}, HolderPID: in.HolderPID, Seconds: newSeconds(in.Waited),
	}
	for _, id := range in.Holders {
		w.Holders = append(w.Holders, uint64(id))
	}
	return w
}

// newFrame has no rates if last is nil.
func newFrame(last, r *reading) *frame {
	f := &frame{
		Time: moment(r.at), status: newStatus(&r.cluster, &r.archive, r.at), Rates: []rates{}, Waits: []wait{},
		LockWaiters: r.activity.LockWaits, first: last == nil, unlisted: r.activity.Error,
	}
	for _, n := range r.cluster.Nodes {
		after := r.activity.Counts[n.ID]
		f.RoomWaiters += after.RoomWaits.Waiting
		f.memory.Size, f.memory.Limit = f.memory.Size+after.Memory.Size, f.memory.Limit+after.Memory.Limit
		if last == nil {
			continue
		}
		if before, counted := last.activity.Counts[n.ID]; counted && after.Uptime > before.Uptime {
			f.Rates = append(f.Rates, newRates(uint64(n.ID), &before, &after))
		}
	}
	for _, w := range r.activity.Waits {
		f.Waits = append(f.Waits, newWait(w))
	}
	return f
}
