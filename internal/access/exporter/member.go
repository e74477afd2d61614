package exporter

import (
	"context"
	"errors"
	"time"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/lsm"
)

// NodeOf returns the Node that reads its figures from a member. version names the build.
func NodeOf(m *member.Member, version string, agent bool) Node {
	return Node{
		VolumeID: m.Volume.ID.String(), Version: version, ID: uint64(m.Node.ID()), Agent: agent,
		Counted: m.Cluster.Counters, HasLeader: m.Node.Leased,
		Volume: func(ctx context.Context) (Volume, error) {
			s, err := m.Cluster.Status(ctx)
			if err != nil {
				return Volume{}, err
			}
			v := volumeFigures(&s)
			v.Device, err = m.Files.Device.State(ctx)
			if errors.Is(err, lsm.ErrDamaged) {
				err = nil // the figure that tells of lost metadata must still get out
			}
			return v, err
		},
		Archive: func(ctx context.Context, maxAge time.Duration) (*agentpb.Health, error) {
			return archive.Health(ctx, m, maxAge)
		},
	}
}

func volumeFigures(s *cluster.Status) Volume {
	v := Volume{
		Leader: uint64(s.Leader), Term: s.Term, Agents: len(s.Agents()), Meta: Space(s.Meta), Data: Space(s.Data),
		Segments: s.Segments, Level0: s.Level0, Compactions: s.Compactions, Damaged: s.Damaged,
		LongestStageWait: s.LongestRead, LongestLockWait: s.LongestLock,
	}
	for _, n := range s.Nodes {
		switch {
		case n.Lost:
			v.Lost++
		case n.Connected:
			v.Connected++
		default:
			v.Silent++
		}
	}
	return v
}
