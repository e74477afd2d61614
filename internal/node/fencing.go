package node

import (
	"context"
	"crypto/tls"
	"log/slog"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/internal/election"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/sys/process"
	"github.com/scout-archive/scout/internal/volume/format"
)

const (
	fenceInterval    = 500 * time.Millisecond
	fenceSelfTimeout = 3 * time.Second
)

// A fencer tells the leader which lost members are certain never to write again.
//
// A leader cannot see processes on other hosts, so it keeps a lost member's
// space out of use until someone says that the member is off. Nodes say so
// where they can be sure, which spares the operator.
type fencer struct {
	life        *lifetime
	leader      *Link
	coordinator election.Coordinator
	trust       *tls.Config
	self        process.ID
	log         *slog.Logger
}

// deadMembers returns the members that this host can prove dead.
func (f *fencer) deadMembers(ctx context.Context) ([]format.MemberID, error) {
	s, err := f.leader.Status(ctx)
	var dead []format.MemberID
	for _, m := range s.GetMembers() {
		record, err := format.ParseMember(m.GetRecord())
		if err == nil && f.knowsDead(record.Process) {
			dead = append(dead, format.MemberID(m.GetId()))
		}
	}
	return dead, err
}

func (f *fencer) knowsDead(encoded []byte) bool {
	id, err := process.Decode(encoded)
	return err == nil && (id.State() == process.Dead || id.PredatesBoot(f.self))
}

// fenceAll confirms that members are off. The leader refuses until it has expelled them.
func (f *fencer) fenceAll(dead []format.MemberID) {
	for len(dead) > 0 && f.life.sleep(f.life.ctx, fenceInterval) == nil {
		dead = slices.DeleteFunc(dead, func(id format.MemberID) bool { return f.leader.Fence(f.life.ctx, id) == nil })
	}
}

// fenceSelf confirms that this node, which has failed and shut down, will never write again.
// Its session has ended, so it makes a connection of its own.
func (f *fencer) fenceSelf() {
	ctx, cancel := context.WithTimeout(context.Background(), fenceSelfTimeout)
	defer cancel()
	err := f.tryFenceSelf(ctx)
	for code := status.Code(err); ctx.Err() == nil && (code == codes.FailedPrecondition || code == codes.Unavailable); code = status.Code(err) {
		time.Sleep(4 * retryPause)
		err = f.tryFenceSelf(ctx)
	}
	if err != nil {
		f.log.Warn("could not tell the leader that this node is off; mount again on this host, or run scoutctl fence",
			slog.Uint64("node", f.leader.member.Load()), slog.String("error", err.Error()))
	}
}

func (f *fencer) tryFenceSelf(ctx context.Context) error {
	address, err := f.coordinator.Leader(ctx)
	if err != nil {
		return err
	}
	conn, err := leaderpb.Dial(address, f.trust)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = leaderpb.NewLeaderClient(conn).Fence(ctx, &leaderpb.MemberRef{Member: f.leader.member.Load(), Self: true})
	return err
}
