package client

import "github.com/scout-archive/scout/internal/call"

func (c *Client) memoryRoutes() call.Routes { return nil }
