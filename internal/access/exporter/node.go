package exporter

import "github.com/scout-archive/scout/internal/sys/metrics"

var (
	buildInfo   = gauge("scout_build_info", "Always 1.", "version")
	nodeInfo    = gauge("scout_node_info", "Always 1.", "role")
	nodeID      = gauge("scout_node_id", "The node's number, as scoutctl status shows it.")
	hasLeader   = gauge("scout_node_has_leader", "1 while the node is in touch with a leader. Otherwise its operations wait.")
	gatheredAge = gauge("scout_figures_age_seconds", "How old the figures are that are gathered in the background.", "figures")

	operations    = histogram("scout_operation_duration_seconds", "Requests from the kernel.", "operation")
	failures      = counter("scout_operation_errors_total", "Requests from the kernel that failed.", "operation", "error")
	readBytes     = counter("scout_read_bytes_total", "File data read.")
	writtenBytes  = counter("scout_written_bytes_total", "File data written.")
	sharedChanges = counter("scout_shared_changes_total", "Names made and writes, in directories and files that this node shared with others.")
	badBlocks     = counter("scout_bad_blocks_found_total", "Blocks of file data on the device that this node has found bad.")
	healedBlocks  = counter("scout_healed_blocks_total", "Bad blocks that this node has replaced from a copy.")
	commits       = histogram("scout_commit_duration_seconds", "Commits.")

	lockWaits  = declareWaits("lock", "a lock")
	stageWaits = declareWaits("stage", "offline data")
	spaceWaits = declareWaits("room", "space to be released")

	archived, released, staged = declareFlow("archived"), declareFlow("released"), declareFlow("staged")

	memorySize    = gauge("scout_memory_tier_bytes", "Data in the memory tier.")
	memoryLimit   = gauge("scout_memory_tier_limit_bytes", "The most that the memory tier may ever hold.")
	memoryAllowed = gauge("scout_memory_tier_allowed_bytes", "The most that the host can spare for the memory tier now.")
	memoryHits    = counter("scout_memory_tier_hit_bytes_total", "Data read from the memory tier.")
	memoryMisses  = counter("scout_memory_tier_miss_bytes_total", "Data that the memory tier lacked.")
)

type waitFamilies struct{ ended, waiting *family }

func declareWaits(name, what string) waitFamilies {
	return waitFamilies{
		histogram("scout_"+name+"_wait_duration_seconds", "Waits for "+what+" that have ended."),
		gauge("scout_"+name+"_waiters", "Operations that wait for "+what+" now."),
	}
}

type flowFamilies struct{ files, bytes *family }

func declareFlow(verb string) flowFamilies {
	return flowFamilies{
		counter("scout_"+verb+"_files_total", "Files that this node has "+verb+"."),
		counter("scout_"+verb+"_bytes_total", "Data that this node has "+verb+"."),
	}
}

func (s sink) node(n *Node) {
	c := n.Counted()
	s.put(buildInfo, 1, n.Version)
	if n.Agent {
		s.put(nodeInfo, 1, "agent")
	} else {
		s.put(nodeInfo, 1, "mount")
		s.operations(c.Ops)
		s.memory(c.Memory)
	}
	s.count(nodeID, n.ID)
	s.flag(hasLeader, n.HasLeader())
	s.count(readBytes, c.BytesRead)
	s.count(writtenBytes, c.BytesWritten)
	s.count(sharedChanges, c.SharedChanges)
	s.count(badBlocks, c.BadBlocks)
	s.count(healedBlocks, c.HealedBlocks)
	s.timing(commits, c.Commits)
	for f, w := range map[waitFamilies]metrics.Waits{lockWaits: c.LockWaits, stageWaits: c.StageWaits, spaceWaits: c.RoomWaits} {
		s.timing(f.ended, w.Timing)
		s.put(f.waiting, float64(w.Waiting))
	}
	for f, a := range map[flowFamilies]metrics.Amount{archived: c.Archived, released: c.Released, staged: c.Staged} {
		s.count(f.files, a.Files)
		s.count(f.bytes, a.Bytes)
	}
}

// operations gives the zeros too, or increase() would miss the first error of a kind.
func (s sink) operations(ops []metrics.OpCount) {
	for _, op := range ops {
		s.timing(operations, op.Timing, op.Name)
		s.count(failures, op.IO, op.Name, "io")
		s.count(failures, op.NoSpace, op.Name, "no_space")
		s.count(failures, op.Quota, op.Name, "quota")
		s.count(failures, op.Refused, op.Name, "other")
	}
}

func (s sink) memory(m metrics.Memory) {
	s.count(memorySize, m.Size)
	s.count(memoryLimit, m.Limit)
	s.count(memoryAllowed, m.Allowed)
	s.count(memoryHits, m.Hits)
	s.count(memoryMisses, m.Misses)
}
