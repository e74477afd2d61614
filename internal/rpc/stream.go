package rpc

import (
	"context"
	"errors"
	"io"
	"iter"

	"google.golang.org/grpc"
)

// Receive yields the answers of a streaming call, and stops after the first error.
// A caller that stops sooner must cancel the call's context.
func Receive[Answer any](stream grpc.ServerStreamingClient[Answer], err error) iter.Seq2[*Answer, error] {
	return func(yield func(*Answer, error) bool) {
		for err == nil {
			var answer *Answer
			answer, err = stream.Recv()
			if err == nil && !yield(answer, nil) {
				return
			}
		}
		// Only the bare io.EOF ends a stream. One that is wrapped is the cause of a failure.
		if err != io.EOF { //nolint:errorlint
			yield(nil, err)
		}
	}
}

// A StreamingMethod is a method of a generated client that sends many answers.
type StreamingMethod[Request, Answer any] func(context.Context, *Request, ...grpc.CallOption) (grpc.ServerStreamingClient[Answer], error)

// Each calls a method, and passes its answers to each, in order. An error from each ends the call.
// Each returns only once the call has ended, so a handler in this process is no longer running.
func Each[Request, Answer any](ctx context.Context, method StreamingMethod[Request, Answer], request *Request, each func(*Answer) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var refusal error
	for answer, err := range Receive(method(ctx, request)) {
		switch {
		case refusal != nil:
			// The call has been cancelled, and this was on its way.
		case err != nil:
			return err
		default:
			refusal = each(answer)
		}
		if refusal != nil {
			cancel()
		}
	}
	return refusal
}

// ErrNoAnswer is Last's error for a call that ended well, but sent nothing.
var ErrNoAnswer = errors.New("the call ended without an answer")

// Last reads a streaming call to its end, and returns its last answer.
func Last[Answer any](stream grpc.ServerStreamingClient[Answer], err error) (last *Answer, _ error) {
	for answer, err := range Receive(stream, err) {
		if err != nil {
			return last, err
		}
		last = answer
	}
	if last == nil {
		return nil, ErrNoAnswer
	}
	return last, nil
}
