package archive

import (
	"context"
	"slices"

	"github.com/scout-archive/scout/internal/call"
	"github.com/scout-archive/scout/internal/client"
)

// ServeOnce is Agent.Serve for a node that is no agent. It knows the methods
// that work on repos, which this host must be able to reach.
func ServeOnce(ctx context.Context, c *client.Client, method string, request []byte, send func(answer []byte) error) error {
	return New(Options{}).newSession(ctx, c).repoRoutes().Serve(ctx, method, request, send)
}

// repoRoutes need neither the stager nor the copier.
func (s *session) repoRoutes() call.Routes { return slices.Concat(s.upkeepRoutes(), s.garbageRoutes()) }
