package main

import "fmt"

// ready tells whoever started the node that it serves.
func (n *node) ready(what string) error {
	fmt.Println("ready:", what)
	if n.daemon {
		return detach(n.logFile)
	}
	return nil
}
