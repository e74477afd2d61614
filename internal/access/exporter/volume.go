package exporter

import (
	"time"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/fs/devscrub"
)

// Volume is the leader's view of a volume.
type Volume struct {
	Leader, Term                      uint64
	Connected, Silent, Lost, Agents   int
	Meta, Data                        Space
	Segments, Level0                  int
	Compactions, Damaged              uint64
	LongestStageWait, LongestLockWait time.Duration
	Device                            devscrub.State
}

// Space is the bytes of one region.
type Space struct{ Total, Free uint64 }

var (
	leader         = gauge("scout_volume_leader_id", "The number of the node that leads.")
	term           = gauge("scout_volume_term", "Rises with each new leader.")
	nodes          = gauge("scout_volume_nodes", "Members of the volume.", "state")
	agents         = gauge("scout_volume_agents", "Archive agents that are connected.")
	regionSize     = gauge("scout_volume_size_bytes", "The size of a region.", "region")
	regionFree     = gauge("scout_volume_free_bytes", "Free space, without the metadata reserve.", "region")
	segments       = gauge("scout_volume_segments", "Segments of metadata.")
	level0         = gauge("scout_volume_level0_depth", "Segments in level 0 that a read may have to search.")
	compactions    = counter("scout_volume_compactions_total", "Compactions finished in this term.")
	damaged        = gauge("scout_volume_damaged_ranges", "Ranges of metadata that were lost with a bad block.")
	damagedFiles   = gauge("scout_volume_damaged_files", "Files with bad blocks on the device that have not been healed.")
	damagedBytes   = gauge("scout_volume_damaged_bytes", "The size of those blocks.")
	checksummed    = gauge("scout_volume_checksums_complete", "1 if all file data on the device has checksums.")
	deviceScrubbed = gauge("scout_volume_scrubbed_timestamp_seconds", "When the last whole scrub of the device ended; 0 for never.")
	longestStage   = gauge("scout_volume_longest_stage_wait_seconds", "The longest of the present waits for offline data.")
	longestLock    = gauge("scout_volume_longest_lock_wait_seconds", "The longest of the present waits for another node's lock.")
)

func (s sink) volume(v *Volume) {
	s.count(leader, v.Leader)
	s.count(term, v.Term)
	s.put(nodes, float64(v.Connected), "connected")
	s.put(nodes, float64(v.Silent), "silent")
	s.put(nodes, float64(v.Lost), "lost")
	s.put(agents, float64(v.Agents))
	for region, space := range map[string]Space{"metadata": v.Meta, "data": v.Data} {
		s.count(regionSize, space.Total, region)
		s.count(regionFree, space.Free, region)
	}
	s.put(segments, float64(v.Segments))
	s.put(level0, float64(v.Level0))
	s.count(compactions, v.Compactions)
	s.count(damaged, v.Damaged)
	s.count(damagedFiles, v.Device.DamagedFiles)
	s.count(damagedBytes, v.Device.BadBlocks*blockdev.BlockSize)
	s.flag(checksummed, v.Device.Checksums.Complete() && v.Device.UnsettledBlocks == 0)
	s.count(deviceScrubbed, uint64(max(v.Device.Scrub.Last.Ended.Unix(), 0)))
	s.put(longestStage, v.LongestStageWait.Seconds())
	s.put(longestLock, v.LongestLockWait.Seconds())
}
