package main

import "github.com/spf13/cobra"

func queueCommands() []*cobra.Command { return nil }
