package rpc_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/scout-archive/scout/internal/rpc"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// A speller answers Status with each byte of the repo's name, and then fails with failure.
type speller struct {
	agentpb.UnimplementedReposServer
	failure error
	running atomic.Bool
}

func (s *speller) Status(in *agentpb.UpkeepRequest, out agentpb.Repos_StatusServer) error {
	s.running.Store(true)
	defer s.running.Store(false)
	for i := range len(in.Repo) {
		if err := out.Send(&agentpb.RepoState{Repo: in.Repo[i : i+1]}); err != nil {
			return err
		}
	}
	return s.failure
}

func (s *speller) Confirm(context.Context, *agentpb.ConfirmRequest) (*agentpb.Confirmation, error) {
	return &agentpb.Confirmation{}, s.failure
}

func (s *speller) relay() rpc.Relay {
	var mux rpc.Mux
	agentpb.RegisterReposServer(&mux, s)
	return mux.Serve
}

func TestAnswersArriveInOrderUntilOneIsRefused(t *testing.T) {
	var got []string
	s, enough := &speller{}, errors.New("enough")
	err := rpc.Each(t.Context(), agentpb.NewReposClient(s.relay()).Status, &agentpb.UpkeepRequest{Repo: "a\xffcdefg"}, func(letter *agentpb.RepoState) error {
		got = append(got, letter.Repo)
		if letter.Repo == "c" {
			return enough
		}
		return nil
	})
	if !errors.Is(err, enough) || !slices.Equal(got, []string{"a", "\xff", "c"}) {
		t.Fatalf("%q, %v", got, err)
	}
	if s.running.Load() {
		t.Error("the handler has outlived the call")
	}
}

func TestMismatchedEnds(t *testing.T) {
	relay := new(speller).relay()
	_, unknown := agentpb.NewAgentClient(relay).MakeRoom(t.Context(), &agentpb.RoomRequest{})
	garbled := relay(t.Context(), agentpb.Repos_Confirm_FullMethodName, []byte{0xff}, func([]byte) error { return nil })
	for _, err := range []error{unknown, garbled} {
		if err == nil || !strings.Contains(err.Error(), "same version") {
			t.Error(err)
		}
	}
}

func TestNoFailurePassesForSuccess(t *testing.T) {
	for _, failure := range []error{io.EOF, fmt.Errorf("read: %w", io.EOF), syscall.EIO} {
		client := agentpb.NewReposClient((&speller{failure: failure}).relay())
		if _, err := rpc.Last(client.Status(t.Context(), &agentpb.UpkeepRequest{Repo: "a"})); err == nil {
			t.Errorf("a stream that failed with %v ended well", failure)
		}
		if _, err := client.Confirm(t.Context(), &agentpb.ConfirmRequest{}); !errors.Is(err, failure) {
			t.Errorf("a call that failed with %v gave %v", failure, err)
		}
	}
	silent := rpc.Relay(func(context.Context, string, []byte, func([]byte) error) error { return nil })
	if _, err := agentpb.NewReposClient(silent).Confirm(t.Context(), &agentpb.ConfirmRequest{}); !errors.Is(err, rpc.ErrNoAnswer) {
		t.Errorf("a call with no answer gave %v", err)
	}
}

func TestAnErrorKeepsItsTextAndItsCause(t *testing.T) {
	for _, cause := range []error{syscall.ENOSPC, syscall.EDQUOT, rpc.ErrVersionMoved, nil} {
		sent := errors.New("write a\xffb")
		if cause != nil {
			sent = fmt.Errorf("%w: %w", sent, cause)
		}
		// The status is encoded and decoded, as on a connection.
		encoded, err := proto.Marshal(status.Convert(rpc.ToStatus(sent)).Proto())
		received := status.New(codes.OK, "").Proto()
		if err != nil || proto.Unmarshal(encoded, received) != nil {
			t.Fatal(err)
		}
		got := rpc.FromStatus(status.ErrorProto(received))
		if got.Error() != sent.Error() || !errors.Is(errors.Unwrap(got), cause) {
			t.Errorf("%q came back as %q, caused by %v", sent, got, errors.Unwrap(got))
		}
	}
	if rpc.ToStatus(nil) != nil || rpc.FromStatus(nil) != nil || rpc.NewError(nil).Shorten(1).Err() != nil {
		t.Error("success has become a failure")
	}
	if code := status.Code(rpc.ToStatus(status.Error(codes.Unavailable, "try the next"))); code != codes.Unavailable {
		t.Errorf("a status has become %v", code)
	}
}

func TestARepoErrnoDoesNotReachAProgram(t *testing.T) {
	for sent, want := range map[error]error{
		syscall.ENOENT: syscall.EIO, errors.New("plain"): syscall.EIO, rpc.ErrVersionMoved: rpc.ErrVersionMoved,
		syscall.ESTALE: syscall.ESTALE, errors.Join(syscall.EROFS, syscall.ENOSPC): syscall.ENOSPC,
	} {
		failures, err := agentpb.NewOutcomes([]error{nil, sent}).Failures(2)
		if err != nil || failures[0] != nil || !errors.Is(failures[1], want) {
			t.Errorf("%v came back as %v, %v", sent, failures, err)
		}
	}
	if _, err := agentpb.NewOutcomes(nil).Failures(1); err == nil {
		t.Error("a missing outcome passes for success")
	}
}

// withUnknownField returns m as it would arrive from a release that has added a field.
func withUnknownField[M proto.Message](m M) M {
	m.ProtoReflect().SetUnknown(protowire.AppendVarint(protowire.AppendTag(nil, 999, protowire.VarintType), 1))
	return m
}

func TestARequestFromALaterReleaseIsRefusedOnlyForWhatIsNew(t *testing.T) {
	known := &controlpb.Search{Path: "a", Filter: &controlpb.Filter{Sizes: []*controlpb.SizeRange{{Max: 1}}}}
	if err := rpc.RequireKnown(known); err != nil {
		t.Error(err)
	}
	for _, request := range []proto.Message{
		withUnknownField(&agentpb.CollectRequest{}),
		&controlpb.Search{Filter: withUnknownField(&controlpb.Filter{})},
		&controlpb.Search{Filter: &controlpb.Filter{Sizes: []*controlpb.SizeRange{{}, withUnknownField(&controlpb.SizeRange{})}}},
		&controlpb.FilesRequest{Verb: 99},
	} {
		if err := rpc.RequireKnown(request); !errors.Is(err, rpc.ErrUnknownOption) {
			t.Errorf("%T gave %v", request, err)
		}
	}
}

func TestNeighbouringReleasesOverlap(t *testing.T) {
	next := rpc.Versions{Oldest: rpc.Protocol, Newest: rpc.Protocol + 1}
	afterNext := rpc.Versions{Oldest: rpc.Protocol + 1, Newest: rpc.Protocol + 2}
	if !rpc.Own.Overlap(next) || !next.Overlap(rpc.Own) || rpc.Own.Overlap(afterNext) || afterNext.Overlap(rpc.Own) {
		t.Error("only neighbours may overlap")
	}
}

func TestTimesComeBack(t *testing.T) {
	for _, sent := range []time.Time{{}, time.Unix(0, 0), time.Unix(-1<<40, 1), time.Unix(1<<50, 999_999_999)} {
		if got := rpc.Time(rpc.Timestamp(sent)); !got.Equal(sent) {
			t.Errorf("%v came back as %v", sent, got)
		}
	}
}
