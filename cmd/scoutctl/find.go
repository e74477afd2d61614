package main

import "github.com/spf13/cobra"

func findCommands() []*cobra.Command { return nil }
