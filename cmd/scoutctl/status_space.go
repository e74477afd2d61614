package main

import (
	"fmt"

	"github.com/scout-archive/scout/internal/admin"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/sys/cli"
)

type space struct {
	Total uint64 `json:"total_bytes"`
	Free  uint64 `json:"free_bytes"`
}

// forWriters counts the staging reserve as used.
func forWriters(data cluster.Space, reserve uint64) space {
	return space{Total: data.Total, Free: data.Free - min(data.Free, reserve)}
}

func (s space) used() uint64 { return s.Total - min(s.Free, s.Total) }

// percent rounds down, so that 100 means full.
func (s space) percent() int { return int(100 * float64(s.used()) / float64(max(s.Total, 1))) }

func (s space) String() string {
	return fmt.Sprintf("%s free of %s, %d%% full", cli.Bytes(s.Free), cli.Bytes(s.Total), s.percent())
}

func (s *status) dataSpace() string {
	if s.StagingReserve == 0 {
		return s.Data.String()
	}
	return fmt.Sprintf("%s, counting %s kept for staging", s.Data, cli.Bytes(s.StagingReserve))
}

func (p *problems) checkSpace(u cluster.Usage, a *admin.ArchiveView) {
	if used := space(u.Meta).percent(); used >= maxMetaPercent {
		p.add("metadata space is %d%% full; %s, or run scoutctl grow", used, metaRemedy(a))
	}
	if used := forWriters(u.Data, a.StagingReserve).percent(); used >= maxDataPercent {
		p.add("data space is %d%% full; release or delete files, or run scoutctl grow", used)
	}
}

// metaRemedy advises deleting files only if that would not just add to what fills the region.
func metaRemedy(a *admin.ArchiveView) string {
	switch l := a.Leftovers; {
	case l.AwaitAgent:
		return "records of deletions cannot expire until the agent has read them: see that it runs"
	case l.AwaitRepo != "":
		return fmt.Sprintf("records of deletions wait for the namespace to be stored in repo %s: see scoutctl repo status", l.AwaitRepo)
	case l.Deletions:
		return "records of deletions are being expired early: wait"
	case l.Trash:
		return "deleted files keep theirs while in the trash: shorten its keep and run scoutctl repo gc, delete files"
	}
	return "delete files"
}
