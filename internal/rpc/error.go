package rpc

import (
	"context"
	"errors"
	"strings"
	"syscall"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// ErrVersionMoved means that a file's contents are no longer the version named.
var ErrVersionMoved = errors.New("the file has changed")

// NewError returns err in the form in which it travels, or nil for nil.
// It keeps the text, and the first errno among the causes.
func NewError(err error) *Error {
	if err == nil {
		return nil
	}
	errno, _ := errors.AsType[syscall.Errno](err)
	return &Error{Text: err.Error(), Errno: uint32(errno), VersionMoved: errors.Is(err, ErrVersionMoved)}
}

// Error returns the text that the failure had at the other end.
func (e *Error) Error() string { return e.GetText() }

// Unwrap returns ErrVersionMoved, a syscall.Errno, or nil.
func (e *Error) Unwrap() error {
	switch {
	case e.GetVersionMoved():
		return ErrVersionMoved
	case e.GetErrno() != 0:
		return syscall.Errno(e.GetErrno())
	}
	return nil
}

// Err returns a message's field as an error, which is nil if the field is absent.
// A nil *Error that is merely assigned to an error would not be nil.
func (e *Error) Err() error {
	if e == nil {
		return nil
	}
	return e
}

// Shorten cuts the text to about limit bytes, so that many failures fit in one message. It returns e.
func (e *Error) Shorten(limit int) *Error {
	if len(e.GetText()) > limit {
		e.Text = e.Text[:limit] + "…"
	}
	return e
}

// ToStatus returns a handler's error as a gRPC status that carries an Error. A
// status stays as it is, since its code tells the caller what to do next.
func ToStatus(err error) error {
	if _, isStatus := status.FromError(err); isStatus {
		return err
	}
	code := status.FromContextError(err).Code()
	plain := status.New(code, strings.ToValidUTF8(err.Error(), "?"))
	detailed, failure := plain.WithDetails(NewError(err))
	if failure != nil {
		return plain.Err()
	}
	return detailed.Err()
}

// FromStatus undoes ToStatus. A status that carries no Error gives one with its message.
func FromStatus(err error) error {
	s, isStatus := status.FromError(err)
	if !isStatus {
		return NewError(err)
	}
	if s.Code() == codes.OK {
		return nil
	}
	for _, detail := range s.Details() {
		if e, ok := detail.(*Error); ok {
			return e
		}
	}
	return &Error{Text: s.Message()}
}

// SendErrors is the grpc.UnaryServerInterceptor that applies ToStatus.
func SendErrors(ctx context.Context, request any, _ *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	reply, err := handle(ctx, request)
	return reply, ToStatus(err)
}
