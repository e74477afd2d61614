package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"strconv"
	"time"

	"github.com/scout-archive/scout/archive"
	"github.com/scout-archive/scout/internal/access/exporter"
	"github.com/scout-archive/scout/internal/member"
	"github.com/scout-archive/scout/internal/node/cluster"
	"github.com/scout-archive/scout/internal/rpc/agentapi"
	"github.com/scout-archive/scout/internal/sys/cli"
)

// metricsAddress is HOST:PORT as a flag. With port 0, there is none.
type metricsAddress struct {
	host string
	port int
}

func (a *metricsAddress) Set(text string) error {
	if text == "" {
		*a = metricsAddress{}
		return nil
	}
	host, digits, err := net.SplitHostPort(text)
	port, portErr := strconv.ParseUint(digits, 10, 16)
	if err != nil || portErr != nil || port == 0 {
		return errors.New("use HOST:PORT, such as 127.0.0.1:9470, or :PORT for every interface")
	}
	*a = metricsAddress{host, int(port)}
	return nil
}

func (a *metricsAddress) String() string {
	if a.port == 0 {
		return ""
	}
	return net.JoinHostPort(a.host, strconv.Itoa(a.port))
}

func (*metricsAddress) Type() string { return "address" }

// fits reports whether there are that many ports from this one up.
func (a metricsAddress) fits(ports int) bool { return a.port+ports-1 <= math.MaxUint16 }

// args returns the flags for a child that takes the i-th port from this one.
func (a metricsAddress) args(i int) []string {
	if a.port == 0 {
		return nil
	}
	a.port += i
	return []string{"--metrics", a.String()}
}

func (n *node) listenForScrapes() (err error) {
	if n.metrics.port == 0 {
		return nil
	}
	n.exporter, err = exporter.Listen(n.metrics.String(), n.Log)
	if err != nil {
		return fmt.Errorf("cannot serve metrics: %w; give --metrics another address", err)
	}
	return nil
}

func (n *node) startExporting(c *member.Member) {
	if n.exporter == nil {
		return
	}
	n.exporter.Start(exporter.Node{
		VolumeID: c.Volume.ID.String(), Version: cli.Version(), ID: uint64(c.Node.ID()), Agent: n.Agent != nil,
		Counted: c.Cluster.Counters, HasLeader: c.Node.Leased,
		Volume: func(ctx context.Context) (exporter.Volume, error) {
			s, err := c.Cluster.Status(ctx)
			return volumeFigures(&s), err
		},
		Archive: func(ctx context.Context, maxAge time.Duration) (agentapi.Health, error) {
			return archive.Health(ctx, c, maxAge)
		},
	})
}

func (n *node) stopExporting() {
	if n.exporter != nil {
		n.exporter.Close()
	}
}

func volumeFigures(s *cluster.Status) exporter.Volume {
	v := exporter.Volume{
		Leader: uint64(s.Leader), Term: s.Term, Agents: len(s.Agents()), Meta: exporter.Space(s.Meta), Data: exporter.Space(s.Data),
		Segments: s.Segments, Level0: s.Level0, Compactions: s.Compactions, Damaged: s.Damaged,
		LongestStageWait: s.LongestRead, LongestLockWait: s.LongestLock,
	}
	for _, member := range s.Nodes {
		switch {
		case member.Lost:
			v.Lost++
		case member.Connected:
			v.Connected++
		default:
			v.Silent++
		}
	}
	return v
}
