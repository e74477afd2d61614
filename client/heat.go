package client

import (
	"context"
	"syscall"

	"github.com/scout-archive/scout/internal/call"
)

func (c *Client) heatRoutes() call.Routes { return nil }

func (c *Client) awaitRoom(context.Context, Ino) error { return syscall.ENOSPC }

// Hold keeps the agent from releasing files to make room, until the returned function is called.
func (c *Client) Hold(inos ...Ino) (letGo func()) { return c.fs.Hold(inos...) }
