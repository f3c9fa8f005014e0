#include "device.hpp"

namespace pasr {

namespace {

// (n_trees, n_places, the bytes of a record)
using Records = Input<u8, 3, nb::c_contig>;

template <typename Record>
std::span<const Record> records_of(const Records& wave, size_t tree) {
  require(wave.shape(1) > 0 && wave.shape(2) == sizeof(Record) &&
              reinterpret_cast<uintptr_t>(wave.data()) % alignof(Record) == 0,
          "a wave does not hold the records of trees");
  return {reinterpret_cast<const Record*>(wave.data()) + tree * wave.shape(1), wave.shape(1)};
}

}  // namespace

nb::tuple export_matrix(const RankedMatrix& matrix) {
  const size_t n_features = matrix.n_features();
  const auto rank_bytes = [&](const RankedColumn& column) {
    return size_t{matrix.n_rows()} << column.shift;
  };
  std::vector<ColumnRecord> records;
  size_t n_words = 0;
  bool has_missing = false;
  for (u32 feature = 0; feature < n_features; ++feature) {
    const RankedColumn& column = matrix.column(feature);
    records.push_back(
        {n_words, column.missing_rank, static_cast<u16>(column.shift), column.has_missing});
    n_words += column.values.size() + (rank_bytes(column) + sizeof(double) - 1) / sizeof(double);
    has_missing |= column.has_missing;
  }
  std::vector<u8> columns(n_features * sizeof(ColumnRecord));
  std::memcpy(columns.data(), records.data(), columns.size());
  std::vector<double> words(n_words);
  for (u32 feature = 0; feature < n_features; ++feature) {
    const RankedColumn& column = matrix.column(feature);
    double* ranks =
        std::copy(column.values.begin(), column.values.end(), &words[records[feature].first_word]);
    std::memcpy(ranks, column.bytes, rank_bytes(column));
  }
  return nb::make_tuple(to_numpy(std::move(columns), {n_features, sizeof(ColumnRecord)}),
                        to_numpy(std::move(words), {n_words}), has_missing);
}

TreeSupplier supplier_from(nb::callable waves) {
  return [waves](size_t first, size_t count, u32 n_workers, const TakeTrees& take) {
    const nb::gil_scoped_acquire acquire;
    for (const nb::handle wave : waves(first, count, n_workers)) {
      const Records members = nb::cast<Records>(wave[0]), splits = nb::cast<Records>(wave[1]);
      require(members.shape(0) == splits.shape(0) && members.shape(1) == splits.shape(1),
              "a wave's members and splits do not match");
      std::vector<SuppliedTree> trees;
      for (size_t tree = 0; tree < members.shape(0); ++tree) {
        trees.push_back(
            {records_of<MemberRecord>(members, tree), records_of<SplitRecord>(splits, tree)});
      }
      const nb::gil_scoped_release release;
      if (!take(trees)) return;
    }
  };
}

}  // namespace pasr
