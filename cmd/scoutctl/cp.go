package main

import "github.com/spf13/cobra"

func moverCommands() []*cobra.Command { return nil }
