package health

import (
	"fmt"

	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// Space is the bytes of a tier or a region.
type Space struct {
	Total, Free uint64
}

// Meta returns the metadata region.
func Meta(c *controlpb.ClusterView) Space {
	return Space{Total: c.Meta.GetTotal(), Free: c.Meta.GetFree()}
}

// Data returns the data region as writers see it, for whom the staging reserve counts as used.
func Data(c *controlpb.ClusterView, a *controlpb.ArchiveView) Space {
	free := c.Data.GetFree()
	return Space{Total: c.Data.GetTotal(), Free: free - min(free, a.GetStagingReserve())}
}

// Used returns the bytes that are not free.
func (s Space) Used() uint64 { return s.Total - min(s.Free, s.Total) }

// Percent returns the share that is used. It rounds down, so that 100 means full.
func (s Space) Percent() int { return int(100 * float64(s.Used()) / float64(max(s.Total, 1))) }

func (p *problems) checkSpace(c *controlpb.ClusterView, a *controlpb.ArchiveView) {
	if used := Meta(c).Percent(); used >= maxMetaPercent {
		p.add("metadata space is %d%% full; %s, or run scoutctl grow", used, metaRemedy(a))
	}
	if used := Data(c, a).Percent(); used >= maxDataPercent {
		p.add("data space is %d%% full; release or delete files, or run scoutctl grow", used)
	}
}

// metaRemedy advises deleting files only if that would not just add to what fills the region.
func metaRemedy(a *controlpb.ArchiveView) string {
	switch l := a.GetLeftovers(); {
	case l.GetAwaitAgent():
		return "records of deletions cannot expire until the agent has read them: see that it runs"
	case l.GetAwaitRepo() != "":
		return fmt.Sprintf("records of deletions wait for the namespace to be stored in repo %s: see scoutctl repo status", l.AwaitRepo)
	case l.GetDeletions():
		return "records of deletions are being expired early: wait"
	case l.GetTrash():
		return "deleted files keep theirs while in the trash: shorten its keep and run scoutctl repo gc, delete files"
	}
	return "delete files"
}
