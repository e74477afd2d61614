package ctl

import (
	"context"
	"errors"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/scout-archive/scout/internal/rpc/controlpb"
)

// answerMargin is how much longer than it was told scoutd may take.
const answerMargin = 5 * time.Second

var errFrozen = errors.New("its scoutd does not answer; see whether it is stopped, and its log")

// A ViewMethod is one of the methods of a socket.Conn whose names begin with View.
type ViewMethod[T any] func(context.Context, *controlpb.ViewRequest, ...grpc.CallOption) (*T, error)

// View asks for a view that is no older than maxAge. It has scoutd wait for
// other nodes until timeout, and gives up on a scoutd that takes much longer.
func View[T any](ctx context.Context, method ViewMethod[T], timeout, maxAge time.Duration) (*T, error) {
	// A deadline would travel to scoutd, and could come back as its error.
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer time.AfterFunc(timeout+answerMargin, func() { cancel(errFrozen) }).Stop()
	v, err := method(ctx, &controlpb.ViewRequest{Timeout: durationpb.New(timeout), MaxAge: durationpb.New(maxAge)})
	if err != nil && ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	return v, err
}
