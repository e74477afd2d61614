package leader

import (
	"errors"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/scout-archive/scout/blockdev"
	"github.com/scout-archive/scout/internal/rpc/leaderpb"
	"github.com/scout-archive/scout/internal/volume"
	"github.com/scout-archive/scout/internal/volume/extent"
	"github.com/scout-archive/scout/internal/volume/format"
	"github.com/scout-archive/scout/lsm"
)

var errExpelled = status.Error(codes.PermissionDenied, "this node has lost its lease and is no longer a member")

var errDeclined = errors.New("the log takes no items")

// A request is a member's CommitRequest, decoded.
type request struct {
	*leaderpb.CommitRequest
	member   *volume.Member
	segments []lsm.Segment
	outputs  []lsm.Segment
	// spent is what leaves the member's pools, whatever becomes of its compaction.
	spent [format.Regions][]blockdev.Extent
}

// serveCommit answers a member's CommitRequest once it is durable.
func (t *term) serveCommit(in *leaderpb.CommitRequest) (*leaderpb.CommitReply, error) {
	var reply *leaderpb.CommitReply
	err := t.commits.submit(func() (err error) {
		reply, err = t.commits.applyRequest(in)
		return err
	})
	if err != nil {
		return nil, err
	}
	reply.Root = t.commits.root.Load().since(in.GetHave())
	if in.GetLeave() {
		t.members.leave(format.MemberID(in.GetMember()))
	}
	return reply, nil
}

// applyRequest does all of a request, or none.
//
// A member that gets no answer cannot know whether its request was committed, and repeats
// it, perhaps to the next leader. So the commit that applies a request also stores its
// number in the member's record, and a repeat is answered without being done again.
func (c *committer) applyRequest(in *leaderpb.CommitRequest) (*leaderpb.CommitReply, error) {
	reply := &leaderpb.CommitReply{Pools: []*leaderpb.PoolGrant{{}, {}}}
	m := c.state.Members[format.MemberID(in.GetMember())]
	if m == nil || m.Status != format.Active {
		if in.GetLeave() {
			// This may be the repeat of a request that has already removed the member.
			return reply, nil
		}
		return nil, errExpelled
	}
	granted, err := c.applyOnce(m, in)
	if errors.Is(err, errDeclined) {
		reply.Declined = true
		return reply, nil
	}
	if err != nil {
		return nil, err
	}
	for r, extents := range granted {
		for _, e := range extents {
			reply.Pools[r].Extents = append(reply.Pools[r].Extents, leaderpb.FromExtent(e))
		}
	}
	if in.GetWantNumbers() {
		c.state.Commit.NextNumber = max(c.state.Commit.NextNumber, (in.GetNumbersAbove()/volume.NumberBatch+1)*volume.NumberBatch)
		reply.Numbers = &leaderpb.Extent{Start: c.state.Commit.NextNumber, Count: volume.NumberBatch}
		c.state.Commit.NextNumber += volume.NumberBatch
		c.mustCommit = true
	}
	return reply, nil
}

// applyOnce returns the space that the request adds to the member's pools.
func (c *committer) applyOnce(m *volume.Member, in *leaderpb.CommitRequest) (granted [format.Regions][]blockdev.Extent, err error) {
	if in.GetNumber() <= m.LastRequest {
		// The reply was lost. The member works out from its whole pools what is new.
		for r := range granted {
			granted[r] = slices.Collect(m.Granted[r].All())
		}
		return granted, nil
	}
	req, err := decodeRequest(c.state, m, in)
	if err != nil {
		return granted, err
	}
	if len(in.GetItems()) > 0 {
		if !c.log.take(m.ID, in.GetNumber(), in.GetItems()) {
			return granted, errDeclined
		}
		before := c.state.EditCount()
		defer func() { c.log.plainEdits += c.state.EditCount() - before }()
	}
	c.addSegments(req)
	granted[format.Meta] = c.compactor.finish(req)
	for r, pool := range in.GetPools() {
		granted[r] = append(granted[r], c.space.exchange(m, format.Region(r), pool)...)
	}
	for _, id := range in.GetSettled() {
		c.state.ClearFailed(format.MemberID(id))
	}
	m.OldestIntent = format.Generation(in.GetOldestIntent())
	m.LastRequest = in.GetNumber()
	if in.GetLeave() {
		m.Status = format.Gone
	}
	c.state.PutMember(m)
	return granted, nil
}

// decodeRequest checks that the member spends only what it has, and frees only what is
// in use, so that one node's fault cannot give a block two owners.
func decodeRequest(state *volume.State, m *volume.Member, in *leaderpb.CommitRequest) (*request, error) {
	req := &request{CommitRequest: in, member: m}
	var err error
	req.segments, err = parseSegments(in.GetSegments())
	if err == nil {
		req.outputs, err = parseSegments(in.GetCompaction().GetSegments())
	}
	if err == nil {
		err = checkItems(in)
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
		if e, ok := checkExtents(req.spent[r], m.Granted[r].Contains); !ok {
			return nil, status.Errorf(codes.InvalidArgument, "commit spends %s blocks %v that this node does not have", r, e)
		}
	}
	return req, checkFreed(state, req)
}

// checkItems refuses a request with items that the log could not give back, or that asks for anything else.
func checkItems(in *leaderpb.CommitRequest) error {
	items := lsm.Batch(in.GetItems())
	if len(items) == 0 {
		return nil
	}
	if len(items) > leaderpb.MaxLoggedBytes || len(in.GetSegments())+len(in.GetPools()) > 0 || in.GetCompaction() != nil || in.GetLeave() {
		return errors.New("it has items, and is not a small transaction")
	}
	return items.Each(func(lsm.Item) {})
}

// checkFreed refuses blocks that are free or in a pool. A member may, however, use and
// free the same block in one request.
func checkFreed(state *volume.State, req *request) error {
	var used extent.Set
	used.AddAll(blocks(req.GetUsed()))
	var freed []blockdev.Extent
	for _, f := range req.GetFreed() {
		freed = append(freed, f.GetExtent().Blocks())
	}
	e, ok := checkExtents(freed, func(e blockdev.Extent) bool {
		for _, m := range state.Members {
			for _, part := range m.Granted[format.Data].Within(e) {
				if !used.Contains(part) {
					return false
				}
			}
		}
		return state.Region[format.Data].Contains(e) && !state.Free[format.Data].Overlaps(e)
	})
	if !ok {
		return status.Errorf(codes.InvalidArgument, "commit frees data blocks %v that no file has", e)
	}
	return nil
}

// checkExtents reports whether all extents are allowed and distinct. If not, it returns
// the first that is empty, is not allowed, or overlaps an earlier one.
func checkExtents(extents []blockdev.Extent, allowed func(blockdev.Extent) bool) (blockdev.Extent, bool) {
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

func blocks(in []*leaderpb.Extent) []blockdev.Extent {
	out := make([]blockdev.Extent, len(in))
	for i, e := range in {
		out[i] = e.Blocks()
	}
	return out
}

// addSegments puts a request's segments in level 0, and moves the data blocks that its
// items start or cease to refer to. Both happen in one commit, so that no crash leaves
// a block both free and in a file.
func (c *committer) addSegments(req *request) {
	commit := &c.state.Commit
	if len(req.segments) > 0 {
		c.log.fold() // its items are older
	}
	for _, seg := range req.segments {
		seg.Level, seg.Order = 0, commit.NextOrder
		commit.NextOrder++
		c.compactor.putSegment(req.member, seg)
		c.compactor.lastWriter = req.member.ID
	}
	commit.LastSeq = max(commit.LastSeq, format.Seq(req.GetLastSeq()))
	req.member.Granted[format.Data].RemoveAll(blocks(req.GetUsed()))
	for _, f := range req.GetFreed() {
		c.space.freedDataSet(format.Ino(f.GetIno()), format.MemberID(f.GetExposedTo())).Add(f.GetExtent().Blocks())
	}
}
