package main

import (
	"fmt"
	"log/slog"

	"github.com/coreos/go-systemd/v22/daemon"
)

// ready tells whoever started the node that it serves: a person or a script on
// standard output, and systemd on the socket that NOTIFY_SOCKET names.
func (n *node) ready(what string) error {
	n.served = true
	fmt.Println("ready:", what)
	// The variable is then unset, so that a fence command does not speak for the node.
	if _, err := daemon.SdNotify(true, daemon.SdNotifyReady+"\nSTATUS="+what); err != nil {
		n.Log.Warn("cannot tell systemd that the node is ready", slog.String("error", err.Error()))
	}
	if n.daemon {
		return detach(n.logFile)
	}
	return nil
}
