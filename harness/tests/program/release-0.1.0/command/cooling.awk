# Stands in for a simulator: it reads a rate and a room temperature, and writes a table with six digits.
{
    print "minute,temperature" > "temperature.csv"
    for (minute = 0; minute <= 20; minute++)
        printf "%d,%.5e\n", minute, $2 + (90 - $2) * exp(-$1 * minute) > "temperature.csv"
}
