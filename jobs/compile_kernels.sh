#!/bin/sh
# Compile the kernels ahead of their first use, by running the commands on small simulated logs.
#
# A kernel is compiled for each kind of input that it meets, so the logs differ in their ids, their
# weights and their numbers of columns and clusters. The fits' own warnings do not matter here.
set -eu

folder=$(mktemp -d)
trap 'rm -r "$folder"' EXIT
cd "$folder"

simulate() {
    dclbm simulate --quiet --no-labels --rows 2000 --events 60000 "$@"
}

# Scheduled runs: a first one, an append with a warm start, and another as events leave the window.
cat >job.toml <<END
input = {paths = "logs", time = "time", window = "2d"}
store = {path = "events.zarr"}
output = {path = "results"}
END
for day in 1 2 3; do
    simulate --columns 400 --day "2025-03-0$day" --out "logs/$day.csv"
    dclbm run job.toml --quiet
done

# Ids of text, and weights that are large or not whole.
awk -F, -v OFS=, 'NR == 1 {print "user,item,weight"; next} {print "u" $1, "i" $2, NR % 999}' \
    logs/1.csv >weighted.csv
sed '2,$s/$/.1/' weighted.csv >fractions.csv
sed '2,$s/$/000/' weighted.csv >thousands.csv
for log in weighted.csv thousands.csv fractions.csv; do
    dclbm ingest "$log" --quiet --store weighted.zarr
    dclbm fit weighted.zarr --quiet -k 3 -l 3 --overwrite --out result
    dclbm predict result "$log" --quiet --out rows.parquet
done

# A log that is divided among several chunks.
simulate --events 300000 --out long.csv
awk -F, -v OFS=, 'NR == 1 {print "user,item,weight"; next} {print "u" $1, $2, NR % 9}' long.csv |
    dclbm ingest - --quiet --memory-limit 570MiB --store long.zarr

# Tables that are too large for the processor's cache, and many clusters.
simulate --rows 5000 --columns 40000 --events 600000 -k 12 -l 12 --noise 0.1 --out wide.parquet
for transform in none log1p; do
    dclbm fit wide.parquet --quiet -k 32 -l 32 --max-iter 5 --transform "$transform" --out "$transform"
done
for size in 12 32; do
    dclbm fit events.zarr --quiet --half-life 1d -k "$size" -l "$size" --max-iter 5 --out "$size"
done
dclbm verify events.zarr --quiet
