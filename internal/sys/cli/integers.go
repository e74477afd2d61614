package cli

import (
	"errors"
	"regexp"
	"strconv"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/scout-archive/scout/internal/sys/units"
)

var integerType = regexp.MustCompile(`^(u?)int(?:8|16|32|64)?$`)

// readIntegersAsTyped has the integer flags of a command, and of those below it, read as
// units.ParseCount does. By itself pflag takes 010 for eight, and refuses 1,000.
func readIntegersAsTyped(cmd *cobra.Command) {
	for _, flags := range []*pflag.FlagSet{cmd.Flags(), cmd.PersistentFlags()} {
		flags.VisitAll(func(f *pflag.Flag) {
			if m := integerType.FindStringSubmatch(f.Value.Type()); m != nil {
				f.Value = typedInteger{Value: f.Value, unsigned: m[1] != ""}
			}
		})
	}
	for _, sub := range cmd.Commands() {
		readIntegersAsTyped(sub)
	}
}

// A typedInteger passes a number on to one of pflag's integers, in plain decimal.
type typedInteger struct {
	pflag.Value
	unsigned bool
}

func (v typedInteger) Set(text string) error {
	plain, err := v.decimal(text)
	if err != nil {
		return err
	}
	if v.Value.Set(plain) != nil {
		return errors.New("it is out of range")
	}
	return nil
}

func (v typedInteger) decimal(text string) (string, error) {
	if v.unsigned {
		n, err := units.ParseCount(text)
		return strconv.FormatUint(n, 10), err
	}
	n, err := units.ParseInteger(text)
	return strconv.FormatInt(n, 10), err
}
