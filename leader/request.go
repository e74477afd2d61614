package leader

import (
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/wire"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

var errExpelled = status.Error(codes.PermissionDenied, "this node has lost its lease and is no longer a member")

// A request is a member's CommitRequest, decoded.
type request struct {
	*wire.CommitRequest
	member   *volume.Member
	segments []lsm.Segment
	outputs  []lsm.Segment
	// spent is what leaves the member's pools, whatever becomes of its compaction.
	spent [format.Regions][]blockdev.Extent
}

func (l *leader) commitFor(in *wire.CommitRequest) (*wire.CommitReply, error) {
	var reply *wire.CommitReply
	if err := l.submit(func() (err error) { reply, err = l.applyRequest(in); return err }); err != nil {
		return nil, err
	}
	reply.Root = l.root.Load()
	if in.GetLeave() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if m := l.members[format.MemberID(in.GetMember())]; m != nil && !m.out {
			l.drop(m)
		}
	}
	return reply, nil
}

// applyRequest does all of a request, or none. The member's record keeps the
// request's number, so that a repeat is answered without being done again.
func (l *leader) applyRequest(in *wire.CommitRequest) (*wire.CommitReply, error) {
	reply := &wire.CommitReply{Pools: []*wire.PoolGrant{{}, {}}}
	m := l.state.Members[format.MemberID(in.GetMember())]
	if m == nil || m.Standing != format.Active {
		if in.GetLeave() {
			return reply, nil
		}
		return nil, errExpelled
	}
	granted, err := l.applyOnce(m, in)
	if err != nil {
		return nil, err
	}
	for r, extents := range granted {
		for _, e := range extents {
			reply.Pools[r].Extents = append(reply.Pools[r].Extents, wire.FromExtent(e))
		}
	}
	if in.GetWantNumbers() {
		l.state.Commit.NextNumber = max(l.state.Commit.NextNumber, (in.GetNumbersAbove()/volume.NumberBatch+1)*volume.NumberBatch)
		reply.Numbers = &wire.Extent{Start: l.state.Commit.NextNumber, Count: volume.NumberBatch}
		l.state.Commit.NextNumber += volume.NumberBatch
		l.changed = true
	}
	return reply, nil
}

func (l *leader) applyOnce(m *volume.Member, in *wire.CommitRequest) (granted [format.Regions][]blockdev.Extent, err error) {
	if in.GetNumber() <= m.LastRequest {
		// The reply was lost. The member works out from its whole pools what is new.
		for r := range granted {
			granted[r] = slices.Collect(m.Granted[r].All())
		}
		return granted, nil
	}
	req, err := l.decode(m, in)
	if err != nil {
		return granted, err
	}
	l.addSegments(req)
	granted[format.Meta] = l.finishCompaction(req)
	for r, pool := range in.GetPools() {
		granted[r] = append(granted[r], l.exchange(m, format.Region(r), pool)...)
	}
	m.OldestIntent = format.Generation(in.GetOldestIntent())
	m.LastRequest = in.GetNumber()
	if in.GetLeave() {
		m.Standing = format.Gone
	}
	l.state.PutMember(m)
	return granted, nil
}

// decode checks that the member spends only what it has, and frees only what is
// in use, so that one node's fault cannot give a block two owners.
func (l *leader) decode(m *volume.Member, in *wire.CommitRequest) (*request, error) {
	req := &request{CommitRequest: in, member: m}
	var err error
	req.segments, err = parseSegments(in.GetSegments())
	if err == nil {
		req.outputs, err = parseSegments(in.GetCompaction().GetSegments())
	}
	if err != nil || len(in.GetPools()) > int(format.Regions) {
		return nil, status.Errorf(codes.InvalidArgument, "malformed commit: %v", err)
	}
	for _, seg := range slices.Concat(req.segments, req.outputs) {
		req.spent[format.Meta] = append(req.spent[format.Meta], seg.Extents...)
	}
	req.spent[format.Data] = blocks(in.GetUsed())
	for r, pool := range in.GetPools() {
		req.spent[r] = append(req.spent[r], blocks(pool.GetReturned())...)
	}
	for r := range format.Regions {
		if e, ok := eachOnce(req.spent[r], m.Granted[r].Contains); !ok {
			return nil, status.Errorf(codes.InvalidArgument, "commit spends %s blocks %v that this node does not have", r, e)
		}
	}
	return req, l.checkFreed(req)
}

func (l *leader) checkFreed(req *request) error {
	var used extent.Set
	used.AddAll(blocks(req.GetUsed()))
	var freed []blockdev.Extent
	for _, f := range req.GetFreed() {
		freed = append(freed, f.GetExtent().Blocks())
	}
	e, ok := eachOnce(freed, func(e blockdev.Extent) bool {
		for _, m := range l.state.Members {
			for _, part := range m.Granted[format.Data].Within(e) {
				if !used.Contains(part) {
					return false
				}
			}
		}
		return l.state.Region[format.Data].Contains(e) && !l.state.Free[format.Data].Overlaps(e)
	})
	if !ok {
		return status.Errorf(codes.InvalidArgument, "commit frees data blocks %v that no file has", e)
	}
	return nil
}

// eachOnce returns the first extent that is not allowed or overlaps an earlier one.
func eachOnce(extents []blockdev.Extent, allowed func(blockdev.Extent) bool) (blockdev.Extent, bool) {
	var seen extent.Set
	for _, e := range extents {
		if e.Count == 0 || !allowed(e) || seen.Overlaps(e) {
			return e, false
		}
		seen.Add(e)
	}
	return blockdev.Extent{}, true
}

func parseSegments(records [][]byte) ([]lsm.Segment, error) {
	segments := make([]lsm.Segment, len(records))
	for i, p := range records {
		var err error
		segments[i], err = lsm.ParseSegment(p)
		if err != nil {
			return nil, err
		}
	}
	return segments, nil
}

func blocks(in []*wire.Extent) []blockdev.Extent {
	out := make([]blockdev.Extent, len(in))
	for i, e := range in {
		out[i] = e.Blocks()
	}
	return out
}

func (l *leader) addSegments(req *request) {
	c := &l.state.Commit
	for _, seg := range req.segments {
		seg.Level, seg.Order = 0, c.NextOrder
		c.NextOrder++
		l.putSegment(req.member, seg)
		l.planner.lastWriter = req.member.ID
	}
	c.LastSeq = max(c.LastSeq, format.Seq(req.GetLastSeq()))
	req.member.Granted[format.Data].RemoveAll(blocks(req.GetUsed()))
	for _, f := range req.GetFreed() {
		l.dataHome(format.Ino(f.GetIno()), format.MemberID(f.GetExposedTo())).Add(f.GetExtent().Blocks())
	}
}

func (l *leader) putSegment(from *volume.Member, seg lsm.Segment) {
	from.Granted[format.Meta].RemoveAll(seg.Extents)
	l.state.PutSegment(seg)
	l.planner.version = nil
}
