# Writes the made-up files of this folder. Run it here: Rscript make.R (it needs the haven package).
income <- c(21000, 24000, 28000, 35000, 41000, 52000)
people <- data.frame(id = 1:6, region = factor(rep(c("north", "süd"), each = 3)), income = income)
saveRDS(people, "frame.rds")
saveRDS(people, "ascii.rds", ascii = TRUE, compress = FALSE)
saveRDS(income, "vector.rds", compress = "bzip2", version = 2)
saveRDS(cbind(age = 30:35, income = income), "matrix.rds")
regions <- data.frame(code = 1:2)
helper <- function(x) x
save(regions, helper, people, file = "workspace.rda", compress = "xz")
labelled <- tibble::tibble(
  income = haven::labelled_spss(c(income, 999, 98), c(Refused = 999, Top = 52000), na_values = 98),
  region = haven::labelled(c(1L, 1L, 1L, 2L, 2L, 2L, NA, 2L), c(north = 1L, south = 2L)),
  tags = as.list(1:8)
)
saveRDS(labelled, "labelled.rds")
saveRDS(data.frame(income = bit64::as.integer64(c(income, NA))), "integer64.rds")
saveRDS(1:2000000000, "sequence.rds")
days <- as.Date("2020-12-29") + 0:5
waves <- list(first = people[1:3, ], later = list(people[4:6, ], people))
saveRDS(data.frame(income, day = days, moment = as.POSIXct(paste(days, "12:00"), tz = "UTC")), "dates.rds")
save(waves, file = "lists.rda")
