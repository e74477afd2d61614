//go:build manual

package cli

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// addManual adds the command "manual SECTION DATE DIR", which writes a man page
// for each of the others. Cobra's own generator is not used because it shows a
// flag's default in place of its argument, as in --etcd=[], and lists no commands.
func addManual(root *cobra.Command) {
	root.AddCommand(&cobra.Command{
		Use: "manual", Hidden: true, Args: Args("SECTION", "DATE", "DIR"),
		RunE: func(_ *cobra.Command, args []string) error {
			root.InitDefaultVersionFlag()
			return manual{section: args[0], date: args[1], dir: args[2]}.write(root)
		},
	})
}

type manual struct{ section, date, dir string }

func (m manual) write(cmd *cobra.Command) error {
	for _, sub := range verbs(cmd) {
		if err := m.write(sub); err != nil {
			return err
		}
	}
	return os.WriteFile(filepath.Join(m.dir, pageName(cmd)+"."+m.section), []byte(m.page(cmd)), 0o644)
}

// verbs leaves out completion, whose output a package installs.
func verbs(cmd *cobra.Command) []*cobra.Command {
	return slices.DeleteFunc(slices.Clone(cmd.Commands()), func(sub *cobra.Command) bool {
		return !sub.IsAvailableCommand() || sub.Name() == "completion"
	})
}

func pageName(cmd *cobra.Command) string { return strings.ReplaceAll(cmd.CommandPath(), " ", "-") }

func (m manual) page(cmd *cobra.Command) string {
	page := fmt.Sprintf(".TH %s %s %s \"Scout %s\" \"Scout Manual\"\n.nh\n.ad l\n", strings.ToUpper(pageName(cmd)), m.section, m.date, Version())
	synopsis, commands := cmd.UseLine(), ""
	for _, sub := range verbs(cmd) {
		synopsis = cmd.CommandPath() + " COMMAND"
		commands += ".TP\n" + m.link(sub) + roff(sub.Short)
	}
	related := "The manual, in /usr/share/doc/scout.\n"
	if cmd.HasParent() {
		related = m.link(cmd.Parent())
	}
	for _, s := range []struct{ title, text string }{
		{"NAME", roff(pageName(cmd) + " - " + cmd.Short)},
		{"SYNOPSIS", roff(synopsis)},
		{"DESCRIPTION", paragraphs(cmp.Or(cmd.Long, cmd.Short+"."))},
		{"COMMANDS", commands},
		{"OPTIONS", options(cmd)},
		{"EXAMPLES", verbatim(strings.ReplaceAll(strings.TrimPrefix(cmd.Example, "  "), "\n  ", "\n"))},
		{"SEE ALSO", related},
	} {
		if s.text != "" {
			page += ".SH " + s.title + "\n" + s.text
		}
	}
	return page
}

func (m manual) link(cmd *cobra.Command) string {
	return fmt.Sprintf(".BR %s (%s)\n", escape(pageName(cmd)), m.section)
}

func options(cmd *cobra.Command) (text string) {
	cmd.InitDefaultHelpFlag()
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		argument, usage := pflag.UnquoteUsage(f)
		names := "--" + f.Name
		if f.Shorthand != "" {
			names = "-" + f.Shorthand + ", " + names
		}
		if !slices.Contains([]string{"", "0", "0s", "false", "[]"}, f.DefValue) {
			usage += " (default " + f.DefValue + ")"
		}
		text += fmt.Sprintf(".TP\n\\fB%s\\fR \\fI%s\\fR\n%s", escape(names), argument, roff(usage))
	})
	return text
}

// paragraphs keeps the layout of those that have indented lines.
func paragraphs(help string) string {
	var all []string
	for p := range strings.SplitSeq(help, "\n\n") {
		if strings.Contains("\n"+p, "\n ") {
			all = append(all, verbatim(p))
		} else {
			all = append(all, roff(p))
		}
	}
	return strings.Join(all, ".PP\n")
}

func verbatim(text string) string {
	if text == "" {
		return ""
	}
	return ".nf\n" + roff(text) + ".fi\n"
}

var escape = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`).Replace

// roff returns lines of text, none of which can be taken for a request.
func roff(text string) string {
	return strings.ReplaceAll("\n"+escape(text), "\n.", "\n\\&.")[1:] + "\n"
}
