package inode

import (
	"context"
	"errors"

	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/scout-archive/scout/internal/node"
	"github.com/scout-archive/scout/internal/rpc/peerpb"
	"github.com/scout-archive/scout/internal/volume/format"
)

// A Kernel is a mount's caches, for what they need beyond hearing of lost locks.
type Kernel interface {
	// Grew returns once the kernel has at least the new size, and reports whether the
	// file is open for reading. If the change was this node's, ctx is that of its call.
	Grew(ctx context.Context, g Growth) (watching bool)
	// FreeReservations drops the pages that have a Reservation.
	FreeReservations()
}

// SetKernel must come before the kernel opens any file.
func (s *Store) SetKernel(k Kernel) { s.kernel.Store(&k) }

// KernelOf reaches the Kernel of one node. Its calls fail with node.ErrNoMember if that is not connected.
func (s *Store) KernelOf(id format.MemberID) peerpb.KernelClient {
	return peerpb.NewKernelClient(s.Node.Leader.To(node.Route{Member: id}))
}

// Mounts returns the active members that serve a kernel.
func (s *Store) Mounts(ctx context.Context) (ids []format.MemberID, err error) {
	status, err := s.Node.Leader.Status(ctx)
	if err != nil {
		return nil, err
	}
	for _, m := range status.GetMembers() {
		record, err := format.ParseMember(m.GetRecord())
		if err != nil {
			return nil, err
		}
		if record.Mount != "" && record.Status == format.Active {
			ids = append(ids, format.MemberID(m.GetId()))
		}
	}
	return ids, nil
}

// maxFreeings bounds how often one operation has reservations freed. Mappings can take the room again at once.
const maxFreeings = 50

// A freeing is one operation's tries at getting back what reservations hold. Most
// of that is free again once their pages are dropped, since most were only read.
type freeing struct {
	tries int
	trims uint64 // of all mounts, as last heard
}

// helps reports whether an operation that has failed should run again.
func (f *freeing) helps(ctx context.Context, s *Store, kind node.Kind, err error) bool {
	_, full := errors.AsType[NeedRoom](err)
	if !full && !errors.Is(err, node.ErrSetAside) || f.tries == maxFreeings || !mayWaitForRoom(ctx, kind) {
		return false
	}
	f.tries++
	if !full {
		s.freeOwnReservations()
		return true
	}
	// Another operation may have had them freed since this one failed, which only the count shows.
	before := f.trims
	f.trims = s.freeAllReservations(ctx)
	return f.trims != before
}

func (s *Store) freeOwnReservations() {
	if k := s.kernel.Load(); k != nil {
		(*k).FreeReservations()
	}
}

// freeAllReservations returns the sum of the mounts' Trims. One that cannot be asked keeps what it has.
func (s *Store) freeAllReservations(ctx context.Context) (trims uint64) {
	mounts, _ := s.Mounts(ctx)
	for _, id := range mounts {
		own, _ := s.KernelOf(id).FreeReservations(ctx, &emptypb.Empty{})
		trims += own.GetCount()
	}
	return trims
}
