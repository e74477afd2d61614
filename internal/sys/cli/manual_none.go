//go:build !manual

package cli

import "github.com/spf13/cobra"

// addManual does nothing, so that the programs which ship carry no generator.
func addManual(*cobra.Command) {}
