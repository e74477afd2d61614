package main

import (
	"encoding/hex"

	"github.com/spf13/cobra"

	"github.com/scout-archive/scout/internal/access/ctl"
	"github.com/scout-archive/scout/internal/rpc/agentpb"
	"github.com/scout-archive/scout/internal/rpc/controlpb"
	"github.com/scout-archive/scout/internal/sys/cli"
	"github.com/scout-archive/scout/internal/sys/digest"
	"github.com/scout-archive/scout/internal/sys/filelist"
)

func sumCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sum PATH...",
		Short: "Print the sums of files, without staging them",
		Long: `Print the sums of files as b3sum, sha256sum or md5sum would, for their -c to read.

An archived file has its BLAKE3 stored, and the sums that [fixity] asks for. Those are
printed without reading it; scoutctl verify is what checks them. Any other sum is taken
from the device, or from the repos, and nothing is staged.

You must be able to read a file. A symlink that you name is followed.`,
		Example: `  scoutctl sum big.dat
  scoutctl sum -r --algo sha256 masters > SHA256SUMS`,
	}
	paths, out := newPathFlags(cmd), encoderOn[fileSum](newOutput(cmd))
	name := cmd.Flags().String("algo", digest.BLAKE3.String(), "the kind of sum: blake3, sha256 or md5")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		algorithm, err := digest.ParseAlgorithm(*name)
		if err != nil {
			return cli.Usagef("--algo: %w", err)
		}
		job := ctl.Job{Verb: controlpb.Verb_SUM, Algorithm: algorithm.String(), Follow: true}
		job.Examined = func(path string, a *controlpb.Attributes, e *agentpb.Examination) error {
			if out.json {
				return out.encode(fileSum{jsonPath: newJSONPath(path), Algorithm: job.Algorithm, Sum: e.Sums[job.Algorithm]})
			}
			sum, err := hex.DecodeString(e.Sums[job.Algorithm])
			if err == nil {
				_, err = out.WriteString(filelist.SumLine(sum, path, false))
			}
			return err
		}
		return out.finish(paths.run(cmd, args, job))
	}
	return cmd
}

type fileSum struct {
	jsonPath
	Algorithm string `json:"algorithm"`
	Sum       string `json:"sum"`
}
