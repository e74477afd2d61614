package admin

import (
	"context"
	"errors"
	"slices"
	"strings"

	"google.golang.org/grpc"

	"github.com/scout-archive/scout/internal/rpc/call"
)

// Ask is the call.Transport to the mount's scoutd.
func (c *Conn) Ask(ctx context.Context, method string, request []byte, each func([]byte) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for answer, err := range Receive(c.Call(ctx, &Request{Method: method, Body: request})) {
		if err == nil {
			err = each(answer.Body)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *service) routes() call.Routes {
	return slices.Concat(s.repoRoutes(), s.trashRoutes(), s.queueRoutes(), s.quotaRoutes(), s.moverRoutes(), s.findRoutes(), s.overviewRoutes())
}

func (s *service) Call(request *Request, stream grpc.ServerStreamingServer[Answer]) error {
	err := s.routes().Serve(stream.Context(), request.Method, request.Body, func(body []byte) error {
		return stream.Send(&Answer{Body: body})
	})
	if err != nil {
		return errors.New(strings.ToValidUTF8(err.Error(), "?"))
	}
	return nil
}
