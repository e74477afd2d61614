package socket

import (
	"context"
	"errors"
	"net"

	"google.golang.org/grpc/credentials"

	"github.com/scout-archive/scout/internal/admin"
)

// A gate admits the users who could use the mount itself. Folders above the mount
// point may keep a user out, so a caller shows a descriptor within the mount.
type gate struct {
	closing      context.Context
	major, minor uint32
	public       bool // mounted with allow_other
}

func (g *gate) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	conn := raw.(*net.UnixConn)
	defer context.AfterFunc(g.closing, func() { conn.Close() })()
	p, err := peerProcess(conn)
	if err != nil {
		return nil, nil, err
	}
	hello, err := receiveHello(conn)
	if err != nil {
		return nil, nil, err
	}
	if hello.major != g.major || hello.minor != g.minor || !g.public && !p.Administers() {
		_, err := conn.Write([]byte{refused})
		return nil, nil, errors.Join(errRefused, err)
	}
	_, err = conn.Write(hello.welcome())
	return conn, &client{caller: p.Caller, protocol: hello.protocol}, err
}

// A client is what the gate has learnt of a connection.
type client struct {
	caller   admin.Caller
	protocol uint32
}

func (*client) AuthType() string { return "peer" }

func (*gate) ClientHandshake(context.Context, string, net.Conn) (net.Conn, credentials.AuthInfo, error) {
	return nil, nil, errors.ErrUnsupported
}

func (*gate) Info() credentials.ProtocolInfo {
	return credentials.ProtocolInfo{SecurityProtocol: "peer"}
}

func (g *gate) Clone() credentials.TransportCredentials { return g }

func (*gate) OverrideServerName(string) error { return nil }
