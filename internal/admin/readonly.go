package admin

import (
	"context"

	"google.golang.org/grpc/metadata"
)

// A bind mount can be read-only while its file system is not, and may lie in a mount
// namespace that scoutd cannot see. So the client says so with each request. That
// guards against mistakes only: what a user may do does not depend on it.
const readOnlyHeader = "scout-read-only"

// A mountState is the credentials.PerRPCCredentials that tell scoutd of the caller's mount.
type mountState struct{ readOnly bool }

func (m mountState) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	headers := map[string]string{}
	if m.readOnly {
		headers[readOnlyHeader] = "true"
	}
	return headers, nil
}

func (mountState) RequireTransportSecurity() bool { return false }

// isReadOnly reports whether the file system is read-only now, or a request came through a mount that is.
func (s *service) isReadOnly(ctx context.Context) bool {
	return len(metadata.ValueFromIncomingContext(ctx, readOnlyHeader)) > 0 || s.readOnly()
}
