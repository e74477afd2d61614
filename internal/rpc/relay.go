package rpc

import (
	"context"
	"io"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
)

// A Relay delivers an encoded request by some other way than a gRPC connection of its own, and
// passes each encoded answer to each, in order. An error from each ends the call.
//
// It is a grpc.ClientConnInterface, so generated clients work over it, and its errors reach their
// callers unchanged. It carries no headers, and a caller sends only one message.
type Relay func(ctx context.Context, method string, request []byte, each func(answer []byte) error) error

// Invoke implements grpc.ClientConnInterface.
func (r Relay) Invoke(ctx context.Context, method string, request, reply any, _ ...grpc.CallOption) error {
	body, err := proto.Marshal(request.(proto.Message))
	if err != nil {
		return err
	}
	answered := false
	err = r(ctx, method, body, func(answer []byte) error {
		answered = true
		return decode(answer, reply)
	})
	if err == nil && !answered {
		return ErrNoAnswer // an empty reply could pass for success
	}
	return err
}

// NewStream implements grpc.ClientConnInterface.
func (r Relay) NewStream(ctx context.Context, _ *grpc.StreamDesc, method string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	return &relayedCall{ctx: ctx, relay: r, method: method, answers: make(chan []byte)}, nil
}

// A relayedCall is the caller's end of a streaming call.
type relayedCall struct {
	ctx    context.Context
	relay  Relay
	method string

	// answers is closed when the relay has returned, and err is its result from then on.
	answers chan []byte
	err     error
}

// SendMsg starts the call.
func (c *relayedCall) SendMsg(request any) error {
	body, err := proto.Marshal(request.(proto.Message))
	if err != nil {
		return err
	}
	go func() {
		defer close(c.answers)
		c.err = c.relay(c.ctx, c.method, body, c.deliver)
	}()
	return nil
}

func (c *relayedCall) deliver(answer []byte) error {
	select {
	case c.answers <- answer:
		return nil
	case <-c.ctx.Done():
		return context.Cause(c.ctx)
	}
}

// RecvMsg reports the end of the call only once the relay has returned.
func (c *relayedCall) RecvMsg(answer any) error {
	body, more := <-c.answers
	switch {
	case more:
		return decode(body, answer)
	case c.err == io.EOF: //nolint:errorlint // the caller would take just this one for success
		return io.ErrUnexpectedEOF
	case c.err != nil:
		return c.err
	}
	return io.EOF
}

func (c *relayedCall) Context() context.Context   { return c.ctx }
func (*relayedCall) CloseSend() error             { return nil }
func (*relayedCall) Header() (metadata.MD, error) { return nil, nil }
func (*relayedCall) Trailer() metadata.MD         { return nil }
