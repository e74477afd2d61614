package posix

import (
	"context"

	"github.com/scout-archive/scout/internal/call"
)

// distrust has a node drop what its kernel has cached, which no permission of a namespace guards.
const distrust call.Method[call.None, call.None] = "distrust"

// Routes is what the file system answers to other nodes.
func (fs *FS) Routes() call.Routes {
	return call.Routes{distrust.HandleOne(func(context.Context, call.None) (call.None, error) {
		fs.node.Distrust()
		return call.None{}, nil
	})}
}
