package socket

import "context"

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
