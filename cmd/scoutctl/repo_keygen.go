package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/keyfile"
	"github.com/scout-archive/scout/internal/sys/cli"
)

func keygenCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "keygen FILE",
		Short: "Write a new key for an encrypted repo",
		Long: `Write a new key to FILE, which must not exist, for a repo's key_file. With --add,
put another key at the end of FILE: it encrypts from then on, and the older keys
still decrypt. Losing a key loses all that was archived under it.`,
		Example: `  scoutctl repo keygen /etc/scout/cold.key
  scoutctl repo keygen --add /etc/scout/cold.key`,
		Args: cli.Args("FILE"),
	}
	add := cmd.Flags().Bool("add", false, "add a key to a file that has some")
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		generate, name := keyfile.Create, cli.Quote(args[0])
		if *add {
			generate = keyfile.Add
		}
		id, err := generate(args[0])
		if errors.Is(err, fs.ErrExist) {
			err = errors.New("it exists, and is never overwritten; choose another name, or pass --add to give it another key")
		}
		if err != nil {
			return fmt.Errorf("keygen %s: %w", name, err)
		}
		err = sayf("%s: new key %s\n", name, id)
		fmt.Fprintln(os.Stderr, "Losing this key loses the archive: nothing that is encrypted with it can be read or recovered.\n"+
			"Copy the file now to every agent's host, and to a safe place apart from the volume and its repos.")
		return err
	}
	return cmd
}
