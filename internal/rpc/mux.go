package rpc

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"
)

// A Mux serves generated services to a Relay. Register them all before the first call.
// The zero Mux serves nothing.
type Mux struct {
	handlers map[string]func(*servedCall) error
}

// RegisterService implements grpc.ServiceRegistrar.
func (m *Mux) RegisterService(service *grpc.ServiceDesc, server any) {
	if m.handlers == nil {
		m.handlers = map[string]func(*servedCall) error{}
	}
	prefix := "/" + service.ServiceName + "/"
	for _, method := range service.Methods {
		m.handlers[prefix+method.MethodName] = func(c *servedCall) error {
			reply, err := method.Handler(server, c.ctx, c.RecvMsg, nil)
			if err != nil {
				return err
			}
			return c.SendMsg(reply)
		}
	}
	for _, stream := range service.Streams {
		m.handlers[prefix+stream.StreamName] = func(c *servedCall) error { return stream.Handler(server, c) }
	}
}

// Serve is the Relay that reaches the services.
func (m *Mux) Serve(ctx context.Context, method string, request []byte, send func(answer []byte) error) error {
	handle := m.handlers[method]
	if handle == nil {
		return UnknownMethod(method)
	}
	return handle(&servedCall{ctx: ctx, request: request, send: send})
}

// A servedCall is the callee's end of a call.
type servedCall struct {
	ctx     context.Context
	request []byte
	send    func(answer []byte) error
}

func (c *servedCall) RecvMsg(request any) error { return decode(c.request, request) }

func (c *servedCall) SendMsg(answer any) error {
	body, err := proto.Marshal(answer.(proto.Message))
	if err != nil {
		return err
	}
	return c.send(body)
}

func (c *servedCall) Context() context.Context   { return c.ctx }
func (*servedCall) SetHeader(metadata.MD) error  { return nil }
func (*servedCall) SendHeader(metadata.MD) error { return nil }
func (*servedCall) SetTrailer(metadata.MD)       {}
