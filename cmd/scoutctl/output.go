package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"reflect"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/sys/cli"
)

// An output is where a command's results go. A failure to write stays, so
// whoever goes on regardless may leave it to finish. It is also the flag --json.
type output struct {
	*bufio.Writer
	json bool
	// types is all that the command can print as JSON. The tests record their fields.
	types []reflect.Type
}

// newOutput gives a command the flag --json.
func newOutput(cmd *cobra.Command) *output {
	o := &output{Writer: bufio.NewWriterSize(stdout{}, 64<<10)}
	cmd.Flags().VarPF(jsonFlag{o}, "json", "", "print one JSON object a line").NoOptDefVal = "true"
	return o
}

type jsonFlag struct{ out *output }

func (f jsonFlag) Set(text string) (err error) {
	f.out.json, err = strconv.ParseBool(text)
	return err
}

func (f jsonFlag) String() string { return strconv.FormatBool(f.out.json) }
func (jsonFlag) Type() string     { return "bool" }
func (jsonFlag) IsBoolFlag() bool { return true }

func (o *output) writeLines(lines []string) (err error) {
	for _, line := range lines {
		_, _ = io.WriteString(o, line)
		err = o.WriteByte('\n')
	}
	return err
}

// finish flushes, and returns the command's error. A reader that has seen
// enough is no failure, but neither does it undo one.
func (o *output) finish(err error) error {
	return cmp.Or(unlessClosed(o.Flush()), unlessClosed(err))
}

// An encoder is the only way to print JSON, and so no type can be printed that its output does not list.
type encoder[T any] struct{ *output }

func encoderOn[T any](o *output) encoder[T] {
	o.types = append(o.types, reflect.TypeFor[T]())
	return encoder[T]{o}
}

func (e encoder[T]) encode(result T) error {
	encoder := json.NewEncoder(e)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(result)
}

// A printer writes results of one type. Their String is the text form, and their fields are the JSON.
type printer[T fmt.Stringer] struct{ encoder[T] }

func newPrinter[T fmt.Stringer](cmd *cobra.Command) printer[T] { return printerOn[T](newOutput(cmd)) }

func printerOn[T fmt.Stringer](o *output) printer[T] { return printer[T]{encoderOn[T](o)} }

func (p printer[T]) print(result T) error {
	if p.json {
		return p.encode(result)
	}
	return p.writeLines([]string{result.String()})
}

// show prints at once, for a command that must reach its verdict whether or not anyone reads.
func (p printer[T]) show(result T) {
	if p.print(result) == nil {
		p.Flush()
	}
}

// alignedRows is how many rows of a listing are held back to be aligned.
const alignedRows = 4096

type row interface{ cells() []string }

// A listing writes results as the rows of a table.
type listing[T row] struct {
	encoder[T]
	table *cli.Table
	// untitled is set until the titles are written. Only a terminal gets them.
	untitled bool
}

func newListing[T row](cmd *cobra.Command, columns ...cli.Column) *listing[T] {
	return &listing[T]{encoderOn[T](newOutput(cmd)), cli.NewTable(columns...), cli.IsTerminal(os.Stdout)}
}

func (l *listing[T]) print(result T) error {
	if l.json {
		return l.encode(result)
	}
	if l.untitled {
		l.table.AddTitles()
		l.untitled = false
	}
	const alignedBytes = 4 << 20 // which the paths of a deep tree reach first
	l.table.Add(result.cells()...)
	if l.table.Len() < alignedRows && l.table.Bytes() < alignedBytes {
		return nil
	}
	return l.writeLines(l.table.Take())
}

func (l *listing[T]) finish(err error) error {
	_ = l.writeLines(l.table.Take())
	return l.output.finish(err)
}
